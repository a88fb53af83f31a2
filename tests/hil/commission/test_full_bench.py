import sqlite3
from contextlib import closing
from pathlib import Path

from benchmarks.accidents.damaged_frames import audit, full_bench
from drivers import Bus, create_device
from drivers.registry import SHIPPED
from hil.emulation.standalone import SAMPLE_SETTINGS
from tests.hil.emulation.benches import experiment

OPC_UA = {"opc-ua": {"port": "opc.tcp://controller"}}


def test_with_one_frame_in_twenty_damaged_no_dose_is_doubled_and_no_wrong_value_stored(tmp_path):
    document = full_bench(hours=3, timeout_s=0.04)
    assert len(document["devices"]) >= 10
    assert len(document["buses"]) == 4
    counts = audit(document, seed=1, folder=tmp_path)
    assert counts["damaged"] > 0.035 * 2 * counts["requests"]
    assert (counts["wrong"], counts["doubled"], counts["oversized"], counts["phantom"]) == (0, 0, 0, 0)
    assert counts["missed"] < 0.1 * counts["readings"]
    assert counts["confirmed"] >= 27


def test_every_driver_runs_under_the_emulator(hil):
    devices = {d: {"driver": d, "bus": d, **SAMPLE_SETTINGS.get(d, {})} for d in SHIPPED}
    made = {d: create_device(d, Bus("COM1"), SAMPLE_SETTINGS.get(d, {})) for d in SHIPPED}
    pumps = {d: {"source": f"{d}.1", "calibration": 1} for d in SHIPPED if made[d].pumps}
    loaded = experiment(
        vessel={"volume": "1 L", "max_volume": "5 L"},
        buses={d: {"port": f"COM{n}", "baud": 115200} for n, d in enumerate(SHIPPED)} | OPC_UA,
        devices=devices,
        sensors={d: {"source": f"{d}.{next(iter(made[d].channels))}"} for d in SHIPPED if made[d].channels},
        pumps={
            d: pump | {"role": "harvest" if n % 2 else "feed"} for n, (d, pump) in enumerate(pumps.items())
        },
        profile=[{"hold": "0.3 /h", "for": "3 min"}],
    )
    Path("all.toml").write_text(loaded.text)
    result = hil("run", "all.toml", "--emulate", "--speed", "max", "--no-ui", "--out", "run")
    assert result.status == 0
    with closing(sqlite3.connect("run/log.sqlite")) as log:
        assert log.execute("SELECT DISTINCT quality FROM readings").fetchall() == [("good",)]
        assert log.execute("SELECT DISTINCT outcome FROM doses").fetchall() == [("confirmed",)]
