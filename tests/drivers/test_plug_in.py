"""The package in docs/extending/writing-a-driver.md, installed as pip would leave it."""

import re
import sys
import tomllib
from pathlib import Path

import pytest

import drivers
from hil.errors import InputError
from tests.hil.emulation.benches import connected, lone

PAGE = (Path(__file__).parents[2] / "docs/extending/writing-a-driver.md").read_text("utf-8")


@pytest.fixture
def package(tmp_path, monkeypatch):
    (tmp_path / "thermo.py").write_text(re.search(r"(?s)```python\n(.*?)```", PAGE)[1], "utf-8")
    groups = tomllib.loads(re.search(r"(?s)```toml\n(.*?)```", PAGE)[1])["project"]["entry-points"]
    groups["hil.drivers"] |= {"broken": "thermo:Absent", "twinless": "thermo:Thermo"}
    info = tmp_path / "hil_thermo-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: hil-thermo\nVersion: 1.0\n")
    lines = [
        line
        for group, entries in groups.items()
        for line in (f"[{group}]", *map(" = ".join, entries.items()))
    ]
    (info / "entry_points.txt").write_text("\n".join(lines))
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("thermo", None)


def test_the_documented_driver_reads_its_twin(package):
    assert "acme-th1" in drivers.driver_names()
    with connected(lone("acme-th1")) as rig:
        assert rig.devices["it"].read(["temperature"])["temperature"].value == 37


@pytest.mark.parametrize(
    ("driver", "message"), [("broken", "failed to load"), ("twinless", "no emulated twin")]
)
def test_what_a_package_lacks_is_named(package, driver, message):
    with pytest.raises(InputError, match=message), connected(lone(driver)):
        pass
