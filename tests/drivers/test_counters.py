"""What each pump can say of a dose afterwards, judged by what its motor truly turned."""

from contextlib import suppress

import pytest

from drivers import DeviceError, Dose, Outcome
from tests.drivers.emulated import emulated, pump_rig
from tests.drivers.test_conventions import every_pump, modest_dose
from tests.hil.emulation.benches import lone

COUNTING = ("ismatec-reglo-icc", "new-era-ne1000", "masterflex", "masterflex-usb", "atlas-ezo-pmp")
NO_SIGN_OF_A_RESTART = [("longer", {"model": "BT100-1F"}), ("waveshare-relay", {})]
"""Once it is due to have ended, their dose that was cut short looks finished."""


def counts(driver, extra):
    return driver in COUNTING or (driver, extra) == ("watson-marlow", {})


def truly_ml(rig):
    return rig.doses()["feed"][-1]["turned_ml"]


def through_a_silence(rig, fault, meanwhile=lambda: None):
    """As the bench service goes through it. Gives the news."""
    device = rig.devices["it"]
    rig.inject(fault, "line", **({"share": 1} if fault == "lost-reply" else {}))
    meanwhile()
    for attempt in (device.poll, device.connect):
        with pytest.raises(DeviceError):
            attempt()
    rig.inject("mend", "line")
    rig.wait(2)
    device.connect()
    return device.poll()


@every_pump
def test_the_count_follows_the_latest_dose_across_a_silence(driver, extra):
    with pump_rig(driver, **extra) as (rig, pump):
        dose = modest_dose(pump)
        assert pump.turned_ml(dose) is None
        pump.start(dose)
        rig.wait(61)
        pump.start(dose)
        rig.wait(5)
        assert through_a_silence(rig, "silent") == []
        assert pump.is_turning() is True
        least_ml, counted_ml, most_ml = truly_ml(rig), pump.turned_ml(dose), truly_ml(rig)
        pump.stop()
        assert pump.is_turning() is False
        if counts(driver, extra):
            assert least_ml - 0.01 <= counted_ml <= most_ml + 0.01
            assert pump.turned_ml(dose) == pytest.approx(truly_ml(rig), abs=0.01)
        else:
            assert counted_ml is None


@every_pump
@pytest.mark.parametrize("earlier_doses", [0, 1])
@pytest.mark.parametrize("silence", ["silent", "lost-reply", "unplug"])
def test_a_restart_in_a_silence_is_news_and_leaves_no_count(driver, extra, earlier_doses, silence):
    with pump_rig(driver, **extra) as (rig, pump):
        dose = modest_dose(pump)
        for _ in range(earlier_doses + 1):
            rig.wait(61)
            pump.start(dose)
        rig.wait(10)

        def lose_power():
            rig.inject("reboot", "it")
            rig.plant.twins["it"].unasked.clear()

        assert through_a_silence(rig, silence, lose_power) or (driver, extra) in NO_SIGN_OF_A_RESTART
        assert (pump.turned_ml(dose), pump.is_turning()) == (None, False)


@every_pump
def test_a_restart_that_nobody_has_noticed_leaves_no_count(driver, extra):
    with pump_rig(driver, **extra) as (rig, pump):
        pump.start(dose := modest_dose(pump))
        rig.wait(10)
        rig.inject("reboot", "it")
        rig.plant.twins["it"].unasked.clear()
        counted_ml = None
        with suppress(DeviceError):
            counted_ml = pump.turned_ml(dose)
        assert counted_ml is None


@pytest.mark.parametrize("driver", [*COUNTING, "watson-marlow"])
def test_a_refused_dose_is_never_given_the_count_of_the_one_before(driver):
    with pump_rig(driver) as (rig, pump):
        first = modest_dose(pump)
        pump.start(first)
        rig.wait(61)
        second = Dose(first.volume_ml, first.rate_ml_min)
        through_a_silence(rig, "silent", lambda: pump.start(second))
        assert len(rig.doses()["feed"]) == 1
        assert pump.turned_ml(second) is None
        assert pump.turned_ml(first) == pytest.approx(first.volume_ml, abs=0.01)


@pytest.mark.parametrize("driver", [*COUNTING, "watson-marlow"])
def test_a_flipped_bit_never_changes_a_count(driver):
    with pump_rig(driver) as (rig, pump):
        pump.start(dose := modest_dose(pump))
        rig.wait(20)
        pump.stop()
        for _ in range(25):
            rig.inject("corrupt-reply", "it")
            assert pump.turned_ml(dose) in (None, pytest.approx(truly_ml(rig), abs=0.01))


def test_a_reglo_past_a_litre_still_tells_a_whole_dose_and_no_part_of_one():
    with pump_rig("ismatec-reglo-icc") as (rig, pump):
        rig.plant.twins["it"].memory["1"]["zero_ml"] -= 1234.4
        dose = pump.plan(2, 60)
        for seconds, expected_ml in ((61, 2), (50, None)):
            assert pump.start(dose)[0] == Outcome.CONFIRMED
            rig.wait(seconds)
            assert pump.turned_ml(dose) == expected_ml


def test_a_reglo_past_a_litre_tells_a_whole_dose_whose_end_went_unheard():
    with pump_rig("ismatec-reglo-icc") as (rig, pump):
        rig.plant.twins["it"].memory["1"]["zero_ml"] -= 1234.4
        assert pump.start(dose := Dose(2, 4))[0] == Outcome.CONFIRMED
        through_a_silence(rig, "silent", lambda: rig.wait(40))
        assert truly_ml(rig) == pytest.approx(2)
        assert pump.turned_ml(dose) == 2


def test_a_reglo_tells_which_of_two_channels_ended_unheard():
    pumps = {"feed": {"source": "it.1"}, "harvest": {"source": "it.2"}}
    with emulated(lone("ismatec-reglo-icc", tables={"pumps": pumps})) as rig:
        short, long = (rig.devices["it"].pumps[name] for name in "12")
        short.start(Dose(0.1, 2))
        long.start(Dose(5, 2))
        through_a_silence(rig, "silent")
        assert (short.is_turning(), long.is_turning()) == (False, True)
