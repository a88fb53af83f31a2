"""Devices that keep to their documents but differ from the twins: a missing command, another setting."""

import re

import pytest

from drivers import DeviceError, Dose, Outcome, Quality
from plant_emulator.modbus import ModbusError
from tests.drivers.emulated import FEED, emulated, pump_rig
from tests.drivers.transcript import transcript, twice
from tests.hil.emulation.benches import lone


def unconnected(driver, **settings):
    return emulated(lone(driver, **settings), connect=False)


def lack_command(twin, pattern, reply):
    answer = twin.answer
    twin.answer = lambda request: reply if re.fullmatch(pattern, request) else answer(request)


def lack_registers(twin, *addresses):
    def read(unit, table, start, count, read=twin.read):
        if any(start <= address < start + count for address in addresses):
            raise ModbusError(2)
        return read(unit, table, start, count)

    twin.read = read


def delivered_ml(rig, volume_ml):
    rig.devices["it"].connect()
    pump = rig.devices["it"].pumps["1"]
    assert pump.start(pump.plan(volume_ml, 60)) == (Outcome.CONFIRMED, "")
    rig.wait(60)
    return rig.totals_ml()["feed"]


@pytest.mark.parametrize(
    ("driver", "pattern", "reply"),
    [
        ("ismatec-reglo-icc", rb".xS", b"#"),
        ("ismatec-reglo-icc", rb".xA|[34].*", b"#"),
        ("ismatec-reglo-icc", rb".:", b"#"),
        ("ismatec-reglo-icc", rb".xf1", b"#"),
        ("ismatec-reglo-icc", rb".!", b"#"),
        ("masterflex", rb"\x02P01[RSC]", b"\x15"),
    ],
)
def test_a_pump_doses_without_the_commands_that_only_one_source_gives(driver, pattern, reply):
    with unconnected(driver, tables=FEED) as rig:
        lack_command(rig.plant.twins["it"], pattern, reply)
        assert delivered_ml(rig, 2) == pytest.approx(2)


def test_a_reglo_without_its_counter_never_calls_a_doubtful_dose_refused():
    with pump_rig("ismatec-reglo-icc") as (rig, pump):
        lack_command(rig.plant.twins["it"], rb".:", b"#")
        lack_command(rig.plant.twins["it"], rb".H", b"")
        assert pump.start(Dose(1, 2))[0] == Outcome.UNCERTAIN


@pytest.mark.parametrize("lacks", [b"", rb".xf1"])
def test_a_reglo_set_to_rpm_and_calibrated_on_its_keypad_still_doses_at_the_rate(lacks):
    with unconnected("ismatec-reglo-icc", tables=FEED) as rig:
        twin, pump = rig.plant.twins["it"], rig.devices["it"].pumps["1"]
        twin.memory["1"] |= {"calibration": 0.85, "by_flow": False}
        lack_command(twin, lacks, b"#")
        rig.devices["it"].connect()
        assert pump.limits.max_rate_ml_min == pytest.approx(13 * 0.85)
        pump.start(Dose(5, 5))
        assert rig.doses()["feed"][0]["rate_ml_min"] == pytest.approx(5, rel=1e-3)


def test_a_reglo_at_address_5_is_asked_as_channel_1_once_it_has_channels():
    with unconnected("ismatec-reglo-icc", address=5, tables=FEED) as rig:
        twin = rig.plant.twins["it"]
        twin.addressed = lambda request: request[:1] in (b"1234" if twin.memory["by_channel"] else b"5")
        assert delivered_ml(rig, 2) == pytest.approx(2)
        assert rig.devices["it"].poll() == []
        assert delivered_ml(rig, 2) == pytest.approx(4)


def test_a_new_era_without_programs_or_a_choice_of_unit_doses_in_its_own_unit():
    with unconnected("new-era-ne1000", tables=FEED) as rig:
        twin = rig.plant.twins["it"]
        store = twin._store
        twin._store = lambda name, text: "?" if name in ("PHN", "FUN") or text == "UL" else store(name, text)
        assert delivered_ml(rig, 0.5) == pytest.approx(0.5)
        pump = rig.devices["it"].pumps["1"]
        assert pump.start(Dose(0.1234, 1))[0] == Outcome.REFUSED
        assert delivered_ml(rig, 0.1234) == pytest.approx(0.623)


def test_a_program_left_in_a_new_era_does_not_follow_the_dose():
    with unconnected("new-era-ne1000", tables=FEED) as rig:
        for command in (b"", b"PHN2", b"FUNRAT", b"RAT5MM", b"VOL0", b"PHN1"):
            rig.plant.twins["it"].answer(command + b"\r")
        assert delivered_ml(rig, 1) == pytest.approx(1)
        rig.wait(80)
        assert rig.running() == []


@pytest.mark.parametrize(
    ("driver", "start", "refusal"),
    [
        ("ismatec-reglo-icc", rb"1H", b"#"),
        ("masterflex-usb", rb"1H", b"#"),
        ("atlas-ezo-pmp", rb"D,[0-9].*", b"*ER\r"),
    ],
)
def test_noise_that_reads_as_a_refusal_does_not_hide_a_running_dose(driver, start, refusal):
    with pump_rig(driver) as (rig, pump):
        twin = rig.plant.twins["it"]
        answer = twin.answer
        twin.answer = lambda request: (answer(request), refusal)[bool(re.fullmatch(start, request))]
        assert pump.start(pump.plan(2, 60))[0] == Outcome.UNCERTAIN
        assert len(rig.doses()["feed"]) == 1


def test_a_waveshare_output_needs_no_firmware_register():
    with unconnected("waveshare-ao", tables=FEED) as rig:
        lack_registers(rig.plant.twins["it"], 0x8000)
        assert delivered_ml(rig, 3) == pytest.approx(3, abs=0.01)


def test_a_waveshare_input_without_range_registers_is_read():
    with unconnected("waveshare-ai") as rig:
        lack_registers(rig.plant.twins["it"], 0x1000)
        rig.devices["it"].connect()
        assert rig.devices["it"].read(["1"])["1"].value == 12


def test_an_alicat_is_asked_for_no_register_that_it_may_lack():
    with unconnected("alicat-modbus", setpoint=120) as rig:
        lack_registers(rig.plant.twins["it"], 1355, 1357)
        rig.devices["it"].connect()
        assert rig.devices["it"].read(["mass_flow"])["mass_flow"].value == 120


def test_an_alicat_under_a_watchdog_is_given_its_set_point_again_even_if_it_still_shows_it():
    with emulated(lone("alicat-modbus", setpoint=120, watchdog_s=10)) as rig:
        written = []
        rig.plant.twins["it"].aim = written.append
        rig.devices["it"].connect()
        assert set(written) == {120}


def test_an_alicat_may_keep_silent_about_its_units():
    with unconnected("alicat") as rig:
        lack_command(rig.plant.twins["it"], rb"A\?\?D\*", b"")
        assert rig.devices["it"].connect().model == "MC-500SCCM-D"


@pytest.mark.parametrize("echo", [b"", b"D\r"])
def test_a_reply_that_ends_like_its_request_is_no_echo(echo):
    frame = b"D +014.62 +021.89 +010.00 +010.00 +078.95     N2 HLD\r"
    with transcript("alicat", twice((b"D\r", echo + frame)), unit="SCCM", address="D") as meter:
        assert meter.read(["mass_flow"])["mass_flow"].quality == Quality.WARNING
        assert meter.link.bus.echoes == bool(echo)


def test_an_ezo_that_rejects_a_reading_is_understood():
    with (
        transcript("atlas-ezo-ph", [(b"R\r", b"*ER\r")] * 3) as probe,
        pytest.raises(DeviceError, match="rejected"),
    ):
        probe.read(["ph"])


def test_a_visiferm_on_hold_gives_no_number():
    with emulated(lone("hamilton-do")) as rig:
        rig.plant.twins["it"].memory["hold"] = 2
        reading = rig.devices["it"].read(["oxygen"])["oxygen"]
    assert (reading.value, reading.detail) == (None, "the probe is not measuring")


@pytest.mark.parametrize(("code", "shown"), [(0x2, 310.15), (0x8, 98.6)])
def test_a_hamilton_temperature_is_in_celsius_whatever_the_probe_is_set_to(code, shown):
    with emulated(lone("hamilton-ph")) as rig:
        twin = rig.plant.twins["it"]
        twin.sense = lambda _: shown
        twin._block = lambda _: twin._measurement("temperature", code, (0, 400))
        reading = rig.devices["it"].read(["temperature"])["temperature"]
    assert (reading.value, reading.unit) == (pytest.approx(37, abs=1e-3), "°C")


@pytest.mark.parametrize("reply", [b"", b"**"])
def test_a_reglo_may_answer_the_switch_to_channels_with_silence_or_two_stars(reply):
    with unconnected("ismatec-reglo-icc", tables=FEED) as rig:
        twin = rig.plant.twins["it"]
        answer = twin.answer
        twin.answer = lambda request: (answer(request), reply)[request == b"1~1"]
        assert delivered_ml(rig, 2) == pytest.approx(2)


def test_an_ezo_with_firmware_1_has_its_acknowledgements_turned_on_by_their_old_name():
    with unconnected("atlas-ezo-ph") as rig:
        rig.plant.twins["it"].memory |= {"firmware": "1.0", "acknowledges": False}
        assert rig.devices["it"].connect().firmware == "1.0"
        assert rig.devices["it"].read(["ph"])["ph"].value == 7


def test_an_ezo_pump_that_takes_only_whole_minutes_says_so_and_is_given_those():
    with pump_rig("atlas-ezo-pmp") as (rig, pump):
        lack_command(rig.plant.twins["it"], rb"D,[0-9.]+,[0-9]+\.[0-9]+", b"*ER\r")
        outcomes = [pump.start(pump.plan(5, 150))[0] for _ in range(3)]
        assert outcomes == [Outcome.REFUSED, Outcome.REFUSED, Outcome.CONFIRMED]
        assert [dose["rate_ml_min"] for dose in rig.doses()["feed"]] == [2.5]
        assert "whole minutes" in rig.devices["it"].poll()[0]


@pytest.mark.parametrize("model", [{"model": "530Du"}, {"model": "323Du", "pulses_per_rev": None}])
def test_a_watson_marlow_may_be_slow_to_show_that_it_runs(model):
    with unconnected("watson-marlow", tables=FEED, **model) as rig:
        rig.inject("late-read-back", "it", delay_s=0.7)
        assert delivered_ml(rig, 22) == pytest.approx(22, rel=0.02)
