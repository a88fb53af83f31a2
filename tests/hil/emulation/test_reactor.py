"""The reactor's physics, against values worked out by hand from the published equations."""

import json
import math

import pytest

from hil.emulation.rig import Rig
from hil.emulation.signals import invented_sensors
from hil.errors import InputError
from plant_emulator import physics
from tests.hil.emulation.benches import experiment

DRIVERS = {
    "relays": "waveshare-relay",
    "ika": "ika",
    "bath": "lauda",
    "ph": "hamilton-ph",
    "do": "hamilton-do",
}
SENSORS = {"pH": {"source": "ph.ph"}, "DO": {"source": "do.oxygen"}, "T": {"source": "ph.temperature"}}
BASE = {"base": {"source": "relays.1", "flow": "6 mL/min", "role": "additive"}}
AERATED = {"stirrer": {"source": "ika.speed"}, "air": {"source": "relays.2"}}
CULTURE = {"use": "ecoli-fedbatch", "initial": {"X": 4, "S": 20}}


def bench(reactor=None, **tables):
    return experiment(
        buses={name: {"port": f"COM{n}"} for n, name in enumerate(DRIVERS)},
        devices={name: {"driver": driver, "bus": name} for name, driver in DRIVERS.items()},
        **{"sensors": SENSORS, "emulator": {"reactor": reactor or {}}} | tables,
    )


def make(reactor=None, **tables):
    return Rig(bench(reactor, **tables), seed=0)


def tell(rig, device, *commands):
    for command in commands:
        rig.plant.twins[device].answer(command.encode())


def close(rig, relay, seconds=None):
    frame = bytes([1, 5, 2 if seconds else 0, relay - 1]) + (
        round(10 * seconds) if seconds else 0xFF00
    ).to_bytes(2)
    rig.plant.twins["relays"].answer(frame + b"..")


def at(rig, time_s):
    rig.advance(time_s)
    return rig.truth()


@pytest.mark.parametrize(
    ("z", "p", "n", "c", "a", "ph"),
    [(75, 50, 0, 0, 0, 7.20), (50, 50, 0, 0, 0, 4.70), (10, 0, 0, 10, 0, 8.34), (55, 50, 20, 0, 0, 7.19),
     (55, 50, 20, 0, 10, 6.83), (-100, 0, 0, 0, 0, 1.0), (100, 0, 0, 0, 0, 13.0)],
)  # fmt: skip
def test_the_charge_balance(z, p, n, c, a, ph):
    assert physics.Acidity(25).ph(*(mmol / 1000 for mmol in (z, p, n, c, a))) == pytest.approx(ph, abs=0.006)


def test_solubility_transfer_and_evaporation():
    oxygen = [209.5 * physics.solubilities(celsius)[0] for celsius in (30, 37)]
    assert oxygen == pytest.approx([0.243, 0.213], abs=5e-4)
    assert physics.stirring_w(800, 1000) == pytest.approx(2.2, abs=0.05)
    kla = [3600 * physics.kla_per_s(800, 1000 / 60, 1000, is_salty=salty) for salty in (False, True)]
    assert kla == pytest.approx([85, 440], rel=0.01)
    lost = [3600 * physics.evaporation_ml_s(1000 / 60, celsius) for celsius in (37, 30, 10)]
    assert lost == pytest.approx([3.2, 2.1, 0.6], abs=0.05)


def test_base_titrates_the_buffer():
    rig = make({"start_ph": 4.70, "ammonium_mmol_l": 0, "base_mol_l": 5, "kla": "0.001 /h"}, pumps=BASE)
    close(rig, 1, 50)  # 25 mmol
    assert at(rig, 60)["pH"] == pytest.approx(7.20, abs=0.01)


def test_base_that_matches_the_growth_brings_the_ph_back():
    rig = make({"oxygen_mmol_g": 0}, pumps=BASE, model={"use": "monod", "initial": {"X": 1, "S": 4}})
    grown = at(rig, 6 * 3600)
    assert grown["pH"] < 6.65
    close(rig, 1, 6.7 * (grown["X"] - 1) / 2 * 10)
    assert at(rig, 7 * 3600)["pH"] == pytest.approx(7.0, abs=0.04)  # less the CO2 of the resting cells


def test_oxygen_settles_where_transfer_meets_uptake_and_the_probe_lags():
    rig = make({"start_c": 37, "kla": "800 /h", "air": "2 L/min"}, outputs=AERATED, model=CULTURE)
    tell(rig, "ika", "OUT_SP_4 800", "START_4")
    close(rig, 2)
    truth = at(rig, 300)
    assert truth["DO"] == pytest.approx(100 * (1 - truth["OUR"] / 800 / 0.213), abs=0.5)
    assert rig.report()["evaporated_ml"] == pytest.approx(2 * 0.59 / 12, rel=0.02)
    tell(rig, "ika", "OUT_SP_4 2000")
    later = at(rig, 320)["DO"]
    shown = rig.plant.twins["do"].sense("oxygen")
    assert (later - shown) / (later - truth["DO"]) == pytest.approx(1 / math.e, abs=0.03)


def test_a_culture_short_of_oxygen_grows_as_fast_as_it_is_supplied():
    rig = make({"start_c": 37, "kla": "100 /h", "air": "2 L/min"}, outputs=AERATED, model=CULTURE)
    tell(rig, "ika", "OUT_SP_4 800", "START_4")
    close(rig, 2)
    uptakes = [at(rig, time_s)["OUR"] for time_s in (205, 215, 225)]
    assert uptakes == pytest.approx(3 * [100 * 0.213], rel=0.02)


def test_a_jacket_warms_the_vessel_with_a_time_constant_of_five_minutes():
    vessel, outputs = {"volume": "1.35 L"}, {"water": {"source": "bath.temperature"}}
    rig = make({"loss_w_k": 0}, vessel=vessel, outputs=outputs)
    tell(rig, "bath", "OUT_SP_00_37", "START")
    early, late, last = (at(rig, time_s)["T"] for time_s in (600, 600 + 1350 * 4.18 / 18, 5000))
    assert (last - late) / (last - early) == pytest.approx(1 / math.e, abs=0.01)
    assert (last, rig.report()["levels"]) == (pytest.approx(37, abs=0.1), {"water": 37})


def test_a_heaters_pulse_gives_its_joules():
    reactor = {"loss_w_k": 0, "heater_w": 200, "speed_rpm": 0, "air": "1e-6 L/min", "jacket_w_k": 10}
    rig = make(reactor | {"parts": {"mat": "heater"}}, outputs={"mat": {"source": "relays.3"}})
    close(rig, 3, 43)
    assert at(rig, 600)["T"] - 25 == pytest.approx(200 * 43 / (4180 + 30 * 10), rel=0.02)


def test_a_lamp_is_the_light_of_the_culture():
    model = {"use": "algae-day-night", "parameters": {"r": 0.1}}
    rig = make(model=model, outputs={"lamp": {"source": "relays.4"}})
    dawn = at(rig, 43200)["X"]
    close(rig, 4)
    assert dawn == pytest.approx(0.2 * math.exp(-0.05), rel=1e-5)
    assert at(rig, 86400)["X"] > 2 * dawn


def test_steps_looks_and_a_restore_change_nothing():
    outputs = AERATED | {"jacket": {"source": "bath.temperature"}}
    rigs = [make(pumps=BASE, outputs=outputs, model=CULTURE) for _ in range(3)]
    for rig in rigs[:2]:
        tell(rig, "ika", "OUT_SP_4 900", "START_4")
        tell(rig, "bath", "OUT_SP_00_37", "START")
        close(rig, 2)
        close(rig, 1, 33.3)
    for step in range(300):
        at(rigs[0], step / 3)
    assert at(rigs[0], 105) == pytest.approx(at(rigs[1], 105), rel=1e-5)
    rigs[2].restore(json.loads(json.dumps(rigs[1].snapshot())))
    assert at(rigs[1], 200) == at(rigs[2], 200)


def test_a_sensor_that_nothing_moves_is_named_as_invented():
    assert invented_sensors(bench()) == ["pH", "DO", "T"]
    assert make().truth() == {"volume_ml": 1000}
    assert invented_sensors(bench({"parts": {"T": "T"}}, pumps=BASE)) == ["DO"]


def test_a_part_for_the_wrong_kind_of_thing_is_refused():
    with pytest.raises(InputError, match=r'emulator.reactor.parts.base: "heater" is for an output'):
        bench({"parts": {"base": "heater"}}, pumps=BASE)
