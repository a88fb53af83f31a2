"""The water test on twins: its verdict, and the capture that it leaves."""

import json
from pathlib import Path

import pytest

from drivers.capture import MismatchError, replay
from drivers.devices import masterflex_usb, reglo
from hil.bench.client import BenchClient
from hil.bench.messages import Attach, Tried, Try
from hil.commission.access import emulated_lab, part_of
from hil.commission.water import hands, session
from plant_emulator.twins.longer import LongerTwin
from plant_emulator.twins.reglo import RegloTwin
from tests.drivers.test_conventions import every_pump
from tests.hil.emulation.benches import lone

REGLO = "ismatec-reglo-icc"


def bench(driver, emulator=None, pump=None, **settings):
    pump = {"source": "it.1", **(pump or {})} | ({"flow": "3 mL/min"} if driver == "waveshare-relay" else {})
    return lone(driver, tables={"pumps": {"feed": pump}, "emulator": emulator or {}}, **settings)


def water_test(hil, driver, *options, **keys):
    Path("e.toml").write_text(bench(driver, **keys).text)
    result = hil("water-test", "e.toml", "feed", "--emulate", *options)
    return result, next((json.loads(path.read_text()) for path in Path().glob("feed-*.water.json")), None)


@every_pump
def test_every_twin_passes_within_ten_minutes_and_its_file_replays(hil, driver, extra):
    result, capture = water_test(hil, driver, **extra)
    assert (result.status, capture["trusted"], capture["emulated"]) == (0, True, True), result.out
    assert len(capture["findings"]) == 5
    assert "\\" not in result.out  # no line break is spelt out
    assert capture["calls"][-1]["ended_s"] < 600
    replay(capture)


def test_a_capture_over_a_bad_line_replays_too(hil):
    faults = [{"fault": kind, "target": "line", "share": 0.05} for kind in ("late-reply", "cut-reply")]
    _, capture = water_test(hil, "modbus", port="tcp://gateway", emulator={"faults": faults})
    assert any(line.startswith("<<") for call in capture["calls"] for _, line in call["wire"])
    replay(capture)


@pytest.mark.parametrize(
    ("driver", "owner", "name", "broken", "message"),
    [
        (REGLO, reglo, "to_wire", lambda value: "1000+3", "it sent"),
        (REGLO, reglo, "_MILLILITRES", {"ul": 1e-3, "ml": 0.5, "l": 1e3}, "it gave"),
        (REGLO, reglo.RegloChannel, "halt", lambda _: None, "it ended before"),
        ("masterflex-usb", masterflex_usb.TimedRotor, "_run_once", lambda *_: None, "it sent"),
    ],
)
def test_a_capture_fails_when_the_driver_is_broken(hil, monkeypatch, driver, owner, name, broken, message):
    _, capture = water_test(hil, driver)
    monkeypatch.setattr(owner, name, broken)
    with pytest.raises(MismatchError, match=message):
        replay(capture)


def test_a_driver_whose_doses_never_end_is_not_trusted_and_its_pump_is_stopped(hil, monkeypatch):
    monkeypatch.setattr(masterflex_usb.TimedRotor, "_run_once", lambda *_: None)
    result, capture = water_test(hil, "masterflex-usb")
    assert (result.status, capture["trusted"], "still turning" in result.out) == (1, False, True)
    assert (capture["calls"][-1]["call"], capture["calls"][-1]["error"]) == ("stop", "")


def test_a_pump_that_only_says_that_it_has_stopped_is_found_out_by_the_weight(hil, monkeypatch):
    answer = RegloTwin.answer
    lies = {b"1I": b"*", b"1E": b"-", b"1:": b"#"}
    monkeypatch.setattr(RegloTwin, "answer", lambda twin, request: lies.get(request) or answer(twin, request))
    result, _ = water_test(hil, REGLO)
    assert (result.status, "FAULT  a stop: it gave" in result.out) == (1, True)


def test_a_pump_that_starts_by_itself_after_a_power_cut_is_not_trusted(hil, monkeypatch):
    monkeypatch.setattr(LongerTwin, "reboot", lambda twin: twin.answer(bytes.fromhex("0106574A00960101")))
    result, _ = water_test(hil, "longer")
    assert (result.status, "starts again by itself" in result.out) == (1, True)


@pytest.mark.parametrize(("slips", "status"), [(1, 0), (3, 1)])
def test_an_owner_who_pulls_the_wrong_cable_is_asked_again(hil, monkeypatch, slips, status):
    pull, wrong = hands.EmulatedHands.pull_the_cable, [True] * slips
    monkeypatch.setattr(
        hands.EmulatedHands, "pull_the_cable", lambda its: wrong.pop() if wrong else pull(its)
    )
    result, _ = water_test(hil, REGLO)
    assert (result.status, result.out.count("The pump still answers.")) == (status, slips)


@pytest.mark.parametrize(("gain", "status", "words"), [(0.85, 0, "run `hil calibrate`"), (10, 1, "1000 %")])
def test_a_wrong_volume_needs_a_calibration_or_fails(hil, gain, status, words):
    result, _ = water_test(hil, REGLO, emulator={"pumps": {"feed": gain}})
    assert (result.status, words in result.out) == (status, True)


def test_a_pump_that_does_not_connect_still_leaves_its_file(hil):
    result, capture = water_test(hil, REGLO, emulator={"faults": [{"fault": "silent", "target": "it"}]})
    assert (result.status, capture["calls"][0]["wire"][1][1]) == (1, r"> '1#\r'")
    replay(capture)


def test_a_rate_that_the_pump_cannot_give_is_refused(hil):
    result, _ = water_test(hil, REGLO, "--rate", "1 L/min")
    assert (result.status, "to 13 mL/min" in result.err) == (2, True)


@pytest.mark.parametrize("last", [KeyboardInterrupt, EOFError])
def test_its_owner_is_asked_until_the_answer_makes_sense_and_can_break_off(hil, monkeypatch, last):
    answers = iter(["", "", "3 kg", "3,25", "", "1.62 g", "", last])

    def typed(_):
        if not isinstance(answer := next(answers), str):
            raise answer
        return answer

    monkeypatch.setattr("builtins.input", typed)
    monkeypatch.setattr(session, "EmulatedHands", lambda *_: hands.Keyboard(1.0))
    result, capture = water_test(hil, REGLO)
    assert [each["verdict"] for each in capture["findings"]] == ["ok", "ok", "FAULT"]
    assert (result.status, capture["calls"][-1]["call"]) == (1, "stop")


def test_it_is_refused_on_a_port_that_a_run_uses_and_its_pump_stops_if_it_dies():
    experiment = bench("longer")
    with emulated_lab(experiment) as lab, BenchClient(lab.pc, lab.dial) as tester:

        def attempt(call, *arguments):
            tester.send(Try("feed", call, list(arguments)))
            return tester.expect(Tried).refusal

        tester.attach(Attach("the test", part_of(experiment, {}, ["it"], ["feed"]), passive=True))
        assert [attempt("connect"), attempt("dose", 100, 60), lab.pc.rig.running()] == ["", "", ["feed"]]
        with BenchClient(lab.pc, lab.dial) as run:
            run.attach(Attach("a run", part_of(experiment, {}, ["it"]), passive=True))
            assert "a run uses this port" in attempt("poll")
        tester.close()
        lab.pc.sleep(2)
        assert lab.pc.rig.running() == []
