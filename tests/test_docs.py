"""The manual is run as it is written: each page's blocks in order, in an empty folder."""

import re
import shlex
from pathlib import Path

import pytest

from docs import reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def steps(page):
    """A `toml` or `csv` block that starts with `# name` is a file. A `console` block needs a real bench."""
    for language, text in re.findall(
        r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    ):
        if named := re.match(r"# ([\w./-]+\.(?:toml|csv|py))\n", text):
            yield "file", (named[1], text[named.end() :])
        elif language == "python":
            yield "python", text
        elif language == "sh":
            lines = text.replace("\\\n", " ").splitlines()
            yield from (("hil", line) for line in lines if line.startswith("hil "))


def figures_of(tables):
    """Without their standard errors, which a slight change in the emulator's noise would move."""
    return [float(number) for number in re.findall(r"\d+(?:\.\d+)?", re.sub(r"± [\d.]+", "", tables))]


@pytest.mark.parametrize("page", [page for page in PAGES if any(steps(page))], ids=lambda page: page.name)
def test_the_commands_and_snippets_run(hil, page):
    names, files = {"__name__": "manual"}, []
    for kind, step in steps(page):
        if kind == "file":
            Path(step[0]).parent.mkdir(parents=True, exist_ok=True)
            files.append(Path(step[0]))
            files[-1].write_text(step[1], "utf-8")
        elif kind == "python":
            exec(compile(step, page.name, "exec"), names)
        else:
            result = hil(*shlex.split(step, comments=True)[1:])
            assert result.status == 0, f"{step}\n{result.out}{result.err}"
    if page.name == "first-experiment.md":
        shown = figures_of(page.read_text("utf-8").rpartition("```text")[2])
        assert figures_of(result.out)[: len(shown)] == pytest.approx(shown, rel=0.03)


def test_the_reference_is_up_to_date():
    assert reference.PAGE.read_text("utf-8") == reference.page(), "run `make reference`"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    pages = [page.relative_to(ROOT).as_posix() for page in ROOT.glob("docs/*/*.md")]
    assert [page for page in pages if f"({page})" not in readme] == []


def test_every_test_that_the_safety_page_names_exists():
    sources = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    tests, page = (
        " ".join(re.findall(r"def (test_\w+)", sources)),
        (ROOT / "docs/running/safety.md").read_text("utf-8"),
    )
    last_cells = re.findall(r"\| ((?:`\w+`,? )+)\|$", page, re.MULTILINE)
    named = re.findall(r"\w+", " ".join([*last_cells, *re.findall(r"\(((?:`\w+`,?\s?)+)\)", page)]))
    assert len(named) > 40
    assert [name for name in named if name not in tests and f"`{name}`" not in reference.page()] == []
