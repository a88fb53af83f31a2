"""A report as a browser would read it."""

import base64
from html.parser import HTMLParser
from pathlib import Path


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.images = set(), "", {}
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if source := dict(attributes).get("src"):
            self.images[dict(attributes)["alt"]] = base64.b64decode(
                source.removeprefix("data:image/svg+xml;base64,")
            )

    def handle_data(self, data):
        self.text += data
