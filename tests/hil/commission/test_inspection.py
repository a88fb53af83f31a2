import io

from rich.console import Console

from drivers import Bus
from drivers.host import THIS_PC
from hil.bench.client import BenchClient, DirectChannel
from hil.bench.service import Service
from hil.commission.inspection import inspect_bench
from hil.emulation.rig import Rig
from hil.experiment.load import load_experiment
from tests.hil.emulation.benches import QUICK, lone


def inspect(rig, loaded):
    service, console = Service(THIS_PC), Console(file=io.StringIO(), width=400)
    with BenchClient(THIS_PC, lambda deliver: DirectChannel(service, deliver)) as bench:
        ready = inspect_bench(loaded, rig.ports, console, bench)
    service.close(5.0)
    return ready, console.file.getvalue()


def chemostat(driver, rate, **settings):
    tables = {"pumps": {"feed": {"source": "it.1"}}, "profile": [{"hold": rate, "for": "1 h"}]}
    return lone(driver, bus=QUICK, tables=tables, **settings)


def test_a_full_bench_is_described_and_nothing_moves():
    loaded = load_experiment("full-bench")
    with Rig(loaded, seed=0) as rig:
        for bus in rig.ports:
            rig.inject("mend", bus)
        rig.inject("echo", "rs485")
        rig.inject("dropout", "DO")
        ready, text = inspect(rig, loaded)
        assert rig.doses() == {"feed": [], "harvest": []}
        assert rig.plant.twins["air"].memory["setpoint"] == 0
    assert ready
    for expected in ("Dencytee RS485, serial number", "1000 mL, from 14.667 mA", "-999", "adapter echoes"):
        assert expected in text
    assert "finite dose: if the PC dies, it stops within 10 min (about 33." in text
    assert "bench service stops it within 1 s (about 0.333 mL)" in text
    assert "power cut to the PC alone leaves it running" in text


def test_a_rate_beyond_the_pump_is_a_fault_and_one_below_it_a_note():
    for rate, ready, expected in (
        ("1 /h", False, "mL/min, but the most is 13 mL/min"),
        ("0.01 /d", True, "comes as 0.013 mL every 1.87 min"),
    ):
        loaded = chemostat("ismatec-reglo-icc", rate)
        with Rig(loaded, seed=0) as rig:
            result = inspect(rig, loaded)
        assert result[0] == ready
        assert expected in result[1]


def test_a_watchdog_is_named_but_not_armed():
    loaded = chemostat("new-era-ne1000", "0.06 /h", watchdog_s=30)
    with Rig(loaded, seed=0) as rig:
        assert "device watchdog: if the PC dies, it stops within 30 s (about 0.5" in inspect(rig, loaded)[1]
        assert rig.plant.twins["it"].memory["SAF"] == 0


def test_silence_and_a_busy_port_get_their_cures():
    loaded = lone("hamilton-ph", bus=QUICK)
    with Rig(loaded, seed=0) as rig:
        with Bus(rig.ports["line"]) as other:
            other.open()
            busy = inspect(rig, loaded)
        rig.inject("silent", "it")
        silent = inspect(rig, loaded)
    assert (busy[0], silent[0]) == (False, False)
    assert "in use by another program" in busy[1]
    assert "no reply; check the device's power" in silent[1]


def test_a_probe_in_another_unit_than_the_file_expects_is_named():
    loaded = lone("hamilton-do", tables={"sensors": {"DO": {"source": "it.oxygen"}}})
    with Rig(loaded, seed=0) as rig:
        rig.plant.twins["it"].memory["unit"] = 0x10
        assert "it reports in %-vol, but the file expects %-sat" in inspect(rig, loaded)[1]
