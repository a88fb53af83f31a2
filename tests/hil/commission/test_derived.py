import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from hil.errors import InputError
from hil.experiment.derived import derive
from hil.experiment.wiring import sensor_units
from tests.hil.emulation.benches import experiment

GASES = {"flow": "air", "co2": "co2", "o2": "o2"}


def bench(**sensors):
    return experiment(
        buses={"lan": {"port": "tcp://analyser"}, "line": {"port": "COM1"}},
        devices={
            "gas": {"driver": "bluesens-bluevary", "bus": "lan"},
            "mfc": {"driver": "alicat-modbus", "bus": "line", "unit": "SLPM", "setpoint": 1},
        },
        sensors={
            "air": {"source": "mfc.mass_flow"},
            "co2": {"source": "gas.co2"},
            "o2": {"source": "gas.second_gas"},
        }
        | sensors,
        emulator={"signals": {name: rate for name, rate in (("CER", 40), ("OUR", 32)) if name in sensors}},
    )


ALL = {rate: {"derive": {"rate": rate, **GASES}} for rate in ("CER", "OUR", "RQ")}


def values(loaded, **measured):
    return {
        name: r.value
        for name, r in derive(loaded.file.derived, measured, sensor_units(loaded), 2000, 0).items()
    }


def test_the_rates_close_a_mole_balance():
    # In an hour, 1000 mmol of air go in; 2 L of culture take 50 mmol of O2 and give 60 of CO2.
    found = values(bench(**ALL), air=24.465 / 60, co2=100 * 60.4 / 1010, o2=100 * 159.5 / 1010)
    assert found == pytest.approx({"CER": 30, "OUR": 25, "RQ": 1.2})


def test_a_fixed_flow_and_another_unit():
    loaded = bench(made={"derive": {"rate": "CER", "flow": "24.465 L/h", "co2": "co2"}, "unit": "mol/L/d"})
    assert values(loaded, co2=6.04)["made"] == pytest.approx(30 * 24 / 1000)


def test_without_a_good_input_there_is_no_number():
    assert values(bench(**ALL), air=1, co2=1) == dict.fromkeys(ALL)
    assert values(bench(**ALL), air=1, co2=0.04, o2=20.95)["RQ"] is None


@pytest.mark.parametrize(
    ("sensor", "message"),
    [
        ({"derive": {"rate": "OUR", "flow": "air", "co2": "co2"}}, "needs the oxygen"),
        ({"derive": {"rate": "CER", "flow": "aire", "co2": "co2"}}, 'did you mean "air"'),
        ({"derive": {"rate": "CER", "flow": "air", "co2": "air"}}, "neither % nor ppm"),
        ({"derive": {"rate": "CER", **GASES}, "unit": "g/L"}, "cannot be converted"),
    ],
)
def test_mistakes_are_found_on_loading(sensor, message):
    with pytest.raises(InputError, match=message):
        bench(made=sensor)


def test_a_run_recovers_the_emulators_true_rates(hil):
    Path("gas.toml").write_text(bench(**ALL).text)
    assert (
        hil(
            "run", "gas.toml", "--emulate", "--no-ui", "--speed", "max", "--until", "3 min", "--out", "run"
        ).status
        == 0
    )
    with closing(sqlite3.connect("run/log.sqlite")) as log:
        stored = dict(log.execute("SELECT sensor, value FROM readings WHERE cycle = 1"))
    assert [stored[rate] for rate in ALL] == pytest.approx([40, 32, 1.25], rel=0.005)
