import copy
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pytest
from serial.tools.list_ports_common import ListPortInfo

from drivers import Bus
from drivers.registry import SHIPPED
from hil.commission import scan
from hil.commission.discovery import Search, guesses
from hil.emulation.rig import Rig
from tests.hil.emulation.benches import experiment, lone

ACKNOWLEDGED = {"heard_s", "alarm", "enquired", "last_g"}  # what merely being asked changes


def lasting(twin):
    return {key: value for key, value in copy.deepcopy(twin.memory).items() if key not in ACKNOWLEDGED}


@pytest.mark.parametrize(
    "driver", [driver for driver in SHIPPED if not driver.startswith(("bluesens", "opc"))]
)
def test_every_driver_is_told_from_the_others_of_its_protocol(driver):
    family = "atlas-ezo-pmp" if driver.startswith("atlas") else driver
    candidates = [
        guess
        for guess in guesses([1])
        if guess.driver == family and guess.settings.get("address") in (None, 1, "A")
    ]
    with Rig(lone(driver), seed=0) as rig:
        twin, baud = rig.plant.twins["it"], rig.wires["line"].baud
        before = lasting(twin)
        search = Search(rig.ports["line"], timeout_s=0.15, baud=baud, format="8N1")
        found = next(search.run(candidates or guesses([1])[-4:], lambda _: None))
        assert (found.guess.driver, lasting(twin)) == (driver, before)


def test_no_question_moves_or_changes_an_instrument_of_another_kind(monkeypatch):
    asked = []
    port = SimpleNamespace(write=asked.append, read=lambda wait: b"", close=lambda: None)
    monkeypatch.setattr(Bus, "_open_serial", lambda _: port)
    assert list(Search("COM1", 1e-4, baud=4_000_000).run(guesses([1, 2, 13]), lambda _: None)) == []
    for driver in SHIPPED:
        twin = Rig(lone(driver), seed=0).plant.twins["it"]
        before, rest = lasting(twin), b""
        for data in asked:
            requests, rest = twin.split(rest + data)
            for request in filter(twin.addressed, requests):
                twin.answer(request)
                assert lasting(twin) == before, (driver, request)  # at once: a second toggle undoes the first
        assert not any(motor.starts for motor in twin.motors.values())


def test_the_printed_lines_make_a_working_experiment(hil, monkeypatch):
    devices = {
        "a": {"driver": "hamilton-ph", "bus": "line", "address": 2},
        "b": {"driver": "hamilton-dencytee", "bus": "line", "address": 3},
    }
    monkeypatch.setattr(scan, "guesses", lambda addresses: guesses(addresses)[-8:])
    with Rig(experiment(buses={"line": {"port": "COM1"}}, devices=devices), seed=0) as rig:
        rig.inject("echo", "line")
        result = hil("scan", rig.ports["line"], "--addresses", "2-3", "--timeout", "0.3 s")
        Path("found.toml").write_text(result.out)
        assert hil("check", "found.toml").status == 0
    found = tomllib.loads(result.out)
    assert list(found["devices"]) == ["hamilton-ph-2", "hamilton-dencytee-3"]
    line = {} if "://" in rig.ports["line"] else {"baud": 19200, "format": "8N2"}  # on Windows it is TCP
    assert list(found["buses"].values()) == [{"port": rig.ports["line"], "echo": True, **line}]


def test_ports_are_listed_with_their_lasting_names(hil, monkeypatch):
    adapter = ListPortInfo("COM7", skip_link_detection=True)
    adapter.serial_number, adapter.description = "A50285BI", "[red]FT232R\x1b[2J"
    monkeypatch.setattr(scan, "comports", lambda: [adapter])
    assert "usb:A50285BI  [red]FT232R\\x1b[2J" in hil("scan").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["ttyUSB0"], "is not a port"),
        (["./absent"], "does not exist"),
        (["./absent", "--addresses", "0-300"], "from 1 to 247"),
        (["./absent", "--format", "8"], "--format"),
    ],
)
def test_bad_arguments(hil, arguments, message):
    result = hil("scan", *arguments)
    assert result.status == 2
    assert message in result.err
