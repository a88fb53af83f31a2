"""Several runs on one bench service, on emulated time."""

from contextlib import suppress

import pytest

from benchmarks.realtime.shared_bench import VIALS, vial
from hil.bench import messages
from hil.bench.client import BenchClient
from hil.emulation.lab import EmulatedLab
from hil.emulation.rig import Rig
from hil.errors import InputError
from hil.experiment.load import parse_experiment
from hil.record.directory import RunDirectory
from hil.run.emulated import EmulatedSurroundings
from hil.run.resume import Request, resume_run
from hil.run.start import start_run
from tests.hil.control.harness import OPTIONS, query

CYCLE_S = 10


class Room:
    def __init__(self, folder):
        self.folder = folder
        self.files = {n: parse_experiment(vial(n, CYCLE_S), folder / f"vial-{n}.toml") for n in VIALS}
        self.rig = Rig(list(self.files.values()), seed=0)
        self.lab = EmulatedLab(self.rig, 1.8e9)
        self.lab.pc.origin_s = 0.0

    def around(self, number):
        return EmulatedSurroundings(self.lab, self.rig.vessels[f"vial-{number}"])

    def start(self, number):
        arguments = self.files[number], dict(OPTIONS), self.folder / f"run-{number}", lambda _: []
        self.lab.pc.simulation.spawn(lambda: start_run(*arguments, self.around(number)), number)

    def resume(self, number):
        run = RunDirectory(self.folder / f"run-{number}")
        self.lab.pc.simulation.spawn(
            lambda: resume_run(run, Request(), lambda _: [], self.around(number)), number
        )

    def kill(self, *numbers):
        self.lab.pc.simulation.kill(lambda owner: owner in numbers)

    def cycles(self, count):
        self.lab.pc.sleep(count * CYCLE_S)
        self.lab.pc.catch_up()

    def doses(self, number):
        return query(self.folder / f"run-{number}", "SELECT cycle, outcome FROM doses WHERE pump = 'feed'")


@pytest.fixture
def room(tmp_path):
    room = Room(tmp_path)
    with room.lab:
        for number in VIALS:
            room.start(number)
        room.cycles(2.5)
        yield room
        with suppress(RuntimeError):
            room.kill(*VIALS)


@pytest.mark.parametrize("accident", ["kill", "silent probe", "stall"])
def test_one_runs_accident_costs_the_others_no_dose_and_no_reading(room, accident):
    if accident == "kill":
        room.kill(1)
        room.cycles(0.1)
        assert room.rig.vessels["vial-1"].running() == []
        assert room.rig.vessels["vial-2"].running() == ["feed", "harvest"]
        room.resume(1)
    else:
        room.rig.vessels["vial-1"].inject(
            *(("stall", "feed") if accident == "stall" else ("silent", "probe"))
        )
    room.cycles(6)
    room.kill(*VIALS)
    for number in VIALS[1:]:
        assert room.doses(number)[:8] == [(cycle, "confirmed") for cycle in range(8)]
        assert len(room.rig.vessels[f"vial-{number}"].doses()["feed"]) == 9
        assert query(room.folder / f"run-{number}", "SELECT count(value) FROM readings")[0][0] >= 8
        assert query(room.folder / f"run-{number}", "SELECT message FROM events WHERE kind = 'alarm'") == []


def test_a_service_that_dies_is_replaced_and_no_dose_is_doubled(room):
    room.lab.kill_service()
    room.cycles(0.2)
    assert [view.running() for view in room.rig.vessels.values()] == [[]] * 4
    room.cycles(3)
    room.kill(*VIALS)
    for number in VIALS:
        assert room.doses(number) == [(cycle, "confirmed") for cycle in range(6)]
        view = room.rig.vessels[f"vial-{number}"]
        assert len(view.doses()["feed"]) == 6


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("", "", 'pumps.feed.source: pump.1 is in use by the run "vial-1" in .*run-1'),
        (
            'bus = "usb"',
            'bus = "usb", tube_mm = 3.17',
            "devices.pump: the run .* uses it with tube_mm = None, not 3.17",
        ),
        ('"COM3"', '"COM3", baud = 9600', "buses.rs485: the run .* has this port at 19200 8N2, not 9600 8N2"),
    ],
)
def test_a_claim_that_clashes_is_refused_and_names_the_run(room, old, new, cause):
    other = parse_experiment(vial(1).replace(old, new), room.folder / "other.toml")
    with pytest.raises(InputError, match=cause):
        start_run(other, dict(OPTIONS), room.folder / "other", lambda _: [], room.around(1))
    assert not (room.folder / "other").exists()
    assert room.rig.vessels["vial-1"].running() == ["feed", "harvest"]


def ask(room, order, answer):
    with BenchClient(room.around(1).host, room.around(1).dial) as bench:
        bench.connect(order)
        return bench.expect(answer)


def test_a_scan_beside_the_runs_finds_a_probe_that_none_of_them_uses(room):
    room.kill(3)
    room.cycles(1)
    port = RunDirectory(room.folder / "run-1").manifest()["wiring"]["buses"]["rs485"]["port"]
    found = ask(room, messages.Search(port, [3, 5], False), messages.Searched).devices
    assert sorted((each["driver"], each["settings"]["address"]) for each in found) == [
        ("hamilton-dencytee", number) for number in VIALS
    ]


def test_the_stop_of_an_old_run_leaves_its_successor_alone_and_names_it(room):
    wiring = RunDirectory(room.folder / "run-1").manifest()["wiring"]
    answer = ask(room, messages.Revoke("old", wiring, all_off=True), messages.Revoked)
    assert (answer.failures, list(answer.taken)) == ({}, ["feed", "harvest"])
    assert "run-1" in answer.taken["feed"]
