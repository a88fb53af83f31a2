"""Takes docs/monitor.svg from the monitor while it watches an emulated run of `droop-chemostat`."""

import asyncio
import html
import os
import re
import shutil
import time
from contextlib import chdir
from pathlib import Path

from hil.experiment.files import shipped_examples
from hil.monitor.app import Monitor
from hil.monitor.charts.canvas import BITS, BRAILLE
from hil.monitor.reactors import local_reactors
from hil.record.directory import RunDirectory
from hil.run.launch import run_detached
from hil.run.stop import stop_run

OUT = Path(__file__).resolve().parent / "out" / "screenshot"
PICTURE = Path(__file__).resolve().parents[1] / "docs" / "monitor.svg"
BOTTLES = '\n[bottles]\nfeed = { volume = "40 L" }\nharvest = { volume = "50 L" }\n'
DAY = 18.7
CELL_WIDTH, CELL_HEIGHT, BASELINE = 12.2, 24.4, 18.5  # of Rich's SVG


async def photograph(run: RunDirectory) -> str:
    app = Monitor(local_reactors([run.path]))
    async with app.run_test(size=(140, 42)) as pilot:
        while (status := run.status())["time_s"] < DAY * 86400:
            if not status["alive"]:
                raise SystemExit(f"the run ended early: {status['cause']}")
            await pilot.pause(0.05)
        return app.export_screenshot(title="hil monitor")


def self_contained(svg: str) -> str:
    """Fetch no font, and draw Braille as dots, since browsers' fonts space it unevenly."""

    def redraw(match: re.Match[str]) -> str:
        style, x, y, characters = match[1], float(match[2]), float(match[3]), html.unescape(match[4])
        dots = "".join(
            f"M{x + (cell + 0.1 + side / 2) * CELL_WIDTH:.1f}"
            f" {y - BASELINE + (row + 0.2) * CELL_HEIGHT / 4:.1f}h4v4h-4z"
            for cell, character in enumerate(characters)
            for side, bits in enumerate(BITS)
            for row, bit in enumerate(bits)
            if 0 < ord(character) - BRAILLE < 256 and ord(character) & bit
        )
        rest = re.sub("[\u2800-\u28ff]", "&#160;", match[0])
        return f'{rest}<path class="{style}" d="{dots}"/>' if dots else match[0]

    svg = re.sub(r'<text class="([^"]+)" x="([\d.]+)" y="([\d.]+)"[^>]*>([^<]*)</text>', redraw, svg)
    svg = re.sub(r"<text [^>]*>(&#160;|\s)*</text>", "", svg)
    return re.sub(r"\s*@font-face \{.*?\}", "", svg, flags=re.DOTALL)


def main() -> None:
    os.environ.pop("NO_COLOR", None)
    shutil.rmtree(OUT, ignore_errors=True)
    OUT.mkdir(parents=True)
    with chdir(OUT):
        Path("algae.toml").write_text(
            shipped_examples()["droop-chemostat"].read_text("utf-8") + BOTTLES, "utf-8"
        )
        run = RunDirectory(Path("runs/algae"))
        run_detached(run, ["run", "algae.toml", "--emulate", "--speed=40000", f"--out={run.path}"])
        try:
            PICTURE.write_text(self_contained(asyncio.run(photograph(run))), "utf-8")
        finally:
            stop_run(run)
            while run.is_alive():
                time.sleep(0.05)
    print(f"wrote {PICTURE}")


if __name__ == "__main__":
    main()
