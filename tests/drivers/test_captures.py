"""Water tests that owners have sent from real pumps."""

import json
import re
from collections import Counter
from pathlib import Path

from drivers.capture import replay

CAPTURES = [
    json.loads(path.read_text("utf-8")) for path in (Path(__file__).parent / "captures").glob("*.json")
]
DOCS = Path(__file__).parents[2] / "docs"


def test_each_capture_replays_and_the_list_of_devices_counts_them():
    for capture in CAPTURES:
        assert not capture["emulated"]
        replay(capture)
    pages = "".join(
        (DOCS / name).read_text("utf-8") for name in ("starting/devices.md", "starting/devices/outputs.md")
    )
    tables = re.findall(r"(?m)^\| Driver \|.* Captures \|\n(?:\|.*\n)+", pages)
    rows = re.findall(r"(?m)^\| `([\w-]+)` \|.*\| *([0-9]*) *\|$", "".join(tables))
    assert len(rows) > 20
    assert {driver: int(count) for driver, count in rows if count} == Counter(c["driver"] for c in CAPTURES)
