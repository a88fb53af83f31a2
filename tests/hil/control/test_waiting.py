"""Nothing that takes time on a bench may hold up the controller, or be lost to it.

Each fault is shown twice: as it is now, and with its cure taken out, when the emulated clock must expose it.
"""

import pytest

from hil.bench.messages import Rest
from hil.control import continuity, pumping, reports
from hil.run.controller import Controller
from tests.hil.control.harness import stepped
from tests.hil.control.test_interlocks import probe

THREE_CHANNELS = {"pumps": {"water": {"source": "pump.3"}}}
either_way = pytest.mark.parametrize("cured", [True, False])


@either_way
@pytest.mark.parametrize("occasion", ["pause", "resume"])
def test_a_silent_pump_is_named_within_two_seconds_and_holds_up_nothing(
    tmp_path, monkeypatch, occasion, cured
):
    send = Controller._send

    def send_and_wait_for_the_wire(self, turn):
        stops = any(isinstance(order, Rest) for order in turn.orders)
        send(self, turn)
        outputs = [
            o
            for lease in self.around.lab._process.service.leases.values()
            for o in lease["pump"].outputs.values()
        ]
        for _ in range(20 * stops):
            self.around.host.sleep(1.0 * any(output.is_switching_off for output in outputs))

    with stepped(tmp_path, THREE_CHANNELS) as run:
        run.step()
        if not cured:
            monkeypatch.setattr(Controller, "_send", send_and_wait_for_the_wire)
        run.rig.inject("silent", "pump")
        began_s = run.controller.around.now()
        if occasion == "pause":
            run.order("pause")
        else:
            run.kill(service=True)
            run.resume()
        run.step(2)
        assert any("lease lapsed" in message for message in run.events("alarm")) != cured
        if cured:
            named = run.query(
                "SELECT source, time_s FROM events WHERE kind = 'alarm' AND source LIKE 'unstopped:%'"
            )
            assert {source for source, time_s in named if time_s <= began_s + 2} == {
                f"unstopped:{pump}" for pump in ("feed", "harvest", "water")
            }
            assert run.query("SELECT max(late_s) FROM cycles")[0][0] < 1e-6
            run.rig.inject("mend", "pump")
            run.step(2)
            assert not run.state.unsafe  # the bench went on trying


@either_way
@pytest.mark.parametrize("cycle_s", [3, 1])
def test_every_reading_of_a_slow_probe_is_kept_with_its_time(tmp_path, monkeypatch, cycle_s, cured):
    if not cured:
        polled = reports._polled
        monkeypatch.setattr(
            reports, "_polled", lambda turn, it: it.latency_s > cycle_s / 2 or polled(turn, it)
        )
    ezo = {
        "timing": {"cycle": f"{cycle_s} s"},
        "buses": {"ezo": {"port": "COM2"}},
        "devices": {"ezo": {"driver": "atlas-ezo-ph", "bus": "ezo"}},
        "sensors": {"pH": {"source": "ezo.ph"}},
        "profile": [{"hold": "0 /h"}],
    }
    with stepped(tmp_path, ezo) as run:
        run.step(30 // cycle_s)
        times = [utc for (utc,) in run.query("SELECT utc FROM readings WHERE raw NOT NULL ORDER BY cycle")]
        assert (len(times) >= 9) == cured
        assert ("sensor:pH" in run.alarms) != cured
        if cured:
            assert len(set(times)) == len(times) >= run.state.devices["ezo"].requests - 1


@either_way
def test_a_resume_keeps_the_rate_of_a_pi_while_the_worker_starts(tmp_path, monkeypatch, cured):
    if not cured:
        monkeypatch.setattr(continuity, "_WARMING_UP_S", 0.0)
    pi = {
        "variable": "ekf.X",
        "set_point": 1,
        "diluting": "lowers",
        "gain": "0.01 /h",
        "integral_time": "4 h",
    }
    observed = {
        "timing": {"cycle": "1 s"},
        "model": {"use": "monod"},
        "buses": {"rs485": {"port": "COM2"}},
        "devices": {"probe": {"driver": "hamilton-dencytee", "bus": "rs485"}},
        "sensors": {"X": {"source": "probe.cell_density", "noise": {"relative": 0.01}}},
        "observers": {"ekf": {}},
        "profile": [{"hold": "0.3 /h", "for": "8 s"}, {"pi": pi | {"max_rate": "1 /h"}}],
    }
    with stepped(tmp_path, observed) as run:
        run.step(12)
        run.kill()
        run.sleep(10)
        run.resume()
        run.step(8)
        assert run.status["requested_dilution"] == pytest.approx(0.3 if cured else 0.0, abs=0.01)


@either_way
@pytest.mark.parametrize("cut", ["pause", "kill", "stall"])
def test_what_was_not_given_of_a_bolus_is_still_owed(tmp_path, monkeypatch, cut, cured):
    if not cured:
        monkeypatch.setattr(pumping, "owed_ml", lambda turn, pumps: {})
    with stepped(tmp_path, {"profile": [{"bolus": "6 mL"}, {"hold": "0 /h"}]}) as run:
        run.step()
        run.wait(18)
        if cut == "pause":
            run.order("pause")
            run.order("resume")
        elif cut == "stall":
            run.rig.inject("stall", "feed")
        else:
            run.kill()
            run.resume()
        while run.status["profile"]["step"] == 1:
            run.step()
        true_ml = run.rig.totals_ml()["feed"]
        assert true_ml == pytest.approx(6 if cured else 2, abs=0.05 if cured else 0.2)
        logged_ml = run.query("SELECT total(delivered_ml) FROM doses WHERE pump = 'feed'")[0][0]
        assert run.state.pumps["feed"].total_ml == pytest.approx(true_ml, abs=0.02)
        assert logged_ml <= true_ml + 0.02


def test_a_silent_device_on_the_same_line_delays_no_stop_past_a_second(tmp_path):
    drive = {"rate": {"register": 0, "scale": 0.01}, "run": {"register": 1}, "max_rate_ml_min": 100}
    line = {
        "devices": {"pump": None}
        | {
            name: {"driver": "modbus", "bus": "usb", "address": address, "pumps": {"1": drive}}
            for address, name in enumerate(("a", "b", "c"), start=1)
        },
        "pumps": {"feed": {"source": "b.1"}, "harvest": {"source": "c.1"}, "water": {"source": "a.1"}},
    }
    with stepped(tmp_path, line, *probe()) as run:
        run.step()
        run.rig.inject("silent", "a")
        run.scheduler.command("pause")
        run.wait(0.7)
        assert run.rig.running() == []


def test_a_pump_that_is_slow_to_confirm_its_stop_raises_no_alarm(tmp_path):
    ezo = {
        "devices": {"pump": {"driver": "atlas-ezo-pmp", "tube_mm": None}},
        "pumps": {"harvest": None},
        "profile": [{"hold": "0.3 /h"}],
    }
    with stepped(tmp_path, ezo) as run:
        run.step(2)
        run.wait(10)
        assert run.rig.running() == ["feed"]
        run.controller.apply(continuity.end, "stop", "test")
        run.scheduler.end()
        assert (run.rig.running(), run.events("alarm")) == ([], [])
