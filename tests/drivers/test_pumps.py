"""Each pump's published frames, and the traps of its protocol."""

import binascii
import random

import pytest

from drivers import DeviceError, Dose, Identity, Outcome
from drivers.devices import longer, new_era
from tests.drivers.emulated import FEED, emulated, pump_rig
from tests.drivers.transcript import hexes, transcript, twice
from tests.hil.emulation.benches import lone

ACK, NAK = b"\6", b"\x15"


def safe(*pairs):
    def packet(text):
        return b"\2" + bytes([len(text) + 4]) + text + binascii.crc_hqx(text, 0).to_bytes(2) + b"\3"

    return [(packet(b"0" + request), packet(b"00" + reply)) for request, reply in pairs]


def test_new_era_packets_equal_the_published_ones():
    assert new_era.packet("SAF0") == bytes.fromhex("02 08 53 41 46 30 55 43 03")
    with pytest.raises(DeviceError, match="watchdog"):
        new_era.parse_reply(0, "", False, bytes.fromhex("02 09 30 30 41 3F 54 05 40 03"))
    assert new_era.parse_reply(0, "", False, b"\00200I\3") is None


def test_new_era_goes_from_its_power_up_alarm_to_a_dose_in_safe_mode():
    ask_version = safe((b"VER", b""))[0][0]
    exchanges = [
        (ask_version, b"\00200A?R\3"),
        *twice((ask_version, b"\00200SNE1000V3.928\3")),
        *safe((b"SAF", b"S0")),
        *hexes(("02 0A 30 53 41 46 31 30 63 BE 03", "02 07 30 30 53 AA A6 03")),
        *safe(*((command, b"S") for command in (b"STP", b"PHN1", b"FUNRAT", b"PHN2", b"FUNSTP", b"PHN1"))),
        *safe((b"DIA", b"S14.43"), (b"DIR", b"SINF")),
        *safe((b"RAT", b"S1.500MM"), (b"RAT1500UM", b"S"), (b"RAT", b"S1500.UM")),
        *safe(
            (b"VOL", b"S0.500ML"),
            (b"VOLUL", b"S"),
            (b"VOL2.5", b"S"),
            (b"VOL", b"S2.500UL"),
            (b"CLDINF", b"S"),
        ),
        *hexes(("02 08 30 52 55 4E 44 07 03", "02 07 30 30 49 19 DD 03")),
        *safe((b"STP", b"P"), (b"STP", b"S")),
    ]
    with transcript("new-era-ne1000", exchanges, diameter_mm=14.43, watchdog_s=10) as device:
        assert device.connect() == Identity("NE1000", firmware="3.928")
        pump = device.pumps["1"]
        assert pump.plan(0.0004, 60) is None
        assert pump.start(Dose(0.0025, 1.5)) == (Outcome.CONFIRMED, "")
        pump.stop()


def test_new_era_stops_by_its_watchdog_and_spares_its_memory():
    with pump_rig("new-era-ne1000", watchdog_s=30) as (rig, pump):
        dose, twin = pump.plan(10, 600), rig.plant.twins["it"]
        pump.start(dose)
        writes = twin.memory["writes"]
        pump.start(dose)
        assert twin.memory["writes"] == writes
        rig.wait(600)
        assert rig.totals_ml()["feed"] == pytest.approx(0.5, abs=0.001)
        assert "watchdog" in rig.devices["it"].poll()[0]


def masterflex(*pairs):
    return [
        (b"\2P01" + request + b"\r", reply if len(reply) < 2 else b"\2" + reply + b"\r")
        for request, reply in pairs
    ]


MASTERFLEX_READY = masterflex(
    (b"H", ACK),
    (b"S+4.0", ACK),
    (b"S", b"S+004.0"),
    (b"Z", ACK),
    (b"V0.50", ACK),
    (b"E", b"E00000.50"),
    *twice((b"C", b"C0000012.00")),
)


def test_masterflex_is_numbered_only_if_it_is_silent():
    exchanges = [*masterflex((b"I", b"")), (b"\5", b"\2P?2\r"), *masterflex((b"", ACK))]
    exchanges += masterflex(*twice((b"I", b"P01I00010")), (b"R", ACK), *twice((b"I", b"P01I10010")))
    with transcript("masterflex", exchanges, ml_per_rev=2) as device:
        device.connect()


@pytest.mark.parametrize("ending", [[(b"G", ACK)], [(b"G", NAK), *twice((b"I", b"P01I10030"))]])
def test_masterflex_clears_before_it_counts_and_distrusts_a_refusal(ending):
    with transcript("masterflex", MASTERFLEX_READY + masterflex(*ending), ml_per_rev=2) as device:
        assert device.pumps["1"].start(Dose(1, 8))[0] == Outcome.CONFIRMED


def test_masterflex_usb_runs_for_a_time():
    exchanges = [
        (b"1I\r", b"*"),
        (b"1J\r", b"*\r\n"),
        (b"1N\r", b"*"),
        (b"1V0105\r", b"*"),
        (b"1R005000\r", b"*"),
    ]
    exchanges += [
        (b'1"00001\r', b"*"),
        (b'1R"\r', b"*"),
        *twice((b'1"\r', b"0/1\r\n"), (b"1V\r", b"105\r\n")),
    ]
    exchanges += [*twice((b"1R\r", b"50.00\r\n"), (b"1RB\r", b"3.25\r\n")), (b"1H\r", b"*")]
    exchanges += [*[(b"1I\r", b"~")] * 3, (b"1RE1\r", b"*"), (b"1I\r", b"*")]
    with transcript("masterflex-usb", exchanges, ml_per_rev=0.8) as device:
        pump = device.pumps["1"]
        assert pump.start(pump.plan(7, 10.5))[0] == Outcome.CONFIRMED
        pump.stop()


def echoed(*pairs):
    return [(request + b"\r", request + b"\r" + reply) for request, reply in pairs]


def test_watson_marlow_confirms_each_command_from_the_status_line():
    exchanges = echoed((b"1RR", b""), (b"1SP110", b""), *twice((b"1RS", b"323Du 110 CW 0 !")), (b"1GO", b""))
    exchanges += echoed((b"1RS", b"323Du 110 CW 1 !")) * 4
    with transcript("watson-marlow", exchanges, model="323Du", ml_per_rev=1) as device:
        assert device.pumps["1"].start(Dose(110, 110, endless=True))[0] == Outcome.CONFIRMED


def test_watson_marlow_doses_in_pulses_and_an_echo_is_no_start():
    at_rest = twice((b"1RS", b"520Du 15.84 520R 9.6MM 220.0 CW P/N 1 123456789 0 !"))
    exchanges = echoed((b"1ST", b""), (b"1RR", b""), (b"1SP220.0", b""), *at_rest, (b"1DO21964", b""))
    exchanges += echoed(*at_rest * 8, (b"1ST", b""), *at_rest, *at_rest)
    with transcript(
        "watson-marlow", exchanges, model="520Du", ml_per_rev=15.84, pulses_per_rev=10982
    ) as device:
        assert device.pumps["1"].start(Dose(2 * 15.84, 220 * 15.84))[0] == Outcome.REFUSED


@pytest.mark.parametrize(
    ("settings", "rate", "request_", "reply"),
    [
        ({"model": "WT600-2J"}, 150, "E9 01 06 57 4A 00 96 01 01 8C", "E9 01 02 57 4A 1E"),
        ({"model": "T100-S500"}, 50, "E9 01 06 57 4A 01 F4 01 01 EF", "E9 01 02 57 4A 1E"),
        ({"model": "T100-S500"}, 100, "E9 01 06 57 4A 03 E8 00 01 01 F1", "E9 01 02 57 4A 1E"),
        (
            {"model": "BT100-1F", "dispensing": False},
            5,
            "E9 01 07 57 46 00 4C 4B 40 03 53",
            "E9 01 06 57 46 00 4C 4B 40 51",
        ),
    ],
)
def test_longer_speeds_equal_the_published_frames(settings, rate, request_, reply):
    with transcript("longer", hexes((request_, reply)), ml_per_rev=1, **settings) as device:
        pump = device.pumps["1"]
        assert pump.start(pump.plan(rate, 60))[0] == Outcome.CONFIRMED


def test_longer_reads_the_vendors_frames_through_their_escapes():
    flow = bytes.fromhex("E9 01 07 52 46 0E E6 B2 80 02 CA")
    assert longer.parse_reply(1, b"RF", 5, flow) == (250_000_000).to_bytes(4) + b"\2"
    assert longer.parse_reply(1, b"RF", 5, flow[:-1] + b"\0") is None
    dose = bytes.fromhex("E9 01 0E 57 44 00 00 03 E8 00 00 C8 05 F5 E1 00 00 0A 24")
    assert longer.parse_reply(1, b"WD", 12, dose) == bytes.fromhex("000003E8 00C8 05F5E100 000A")


EZO_READY = twice((b"D,?\r", b"?D,15.00,0\r*OK\r"), (b"ATV,?\r", b"?ATV,5.25\r*OK\r"))


@pytest.mark.parametrize(
    ("seconds", "command", "reply", "outcome"),
    [
        (300, b"D,10.00,5\r", b"*DONE,3.50\r*OK\r", Outcome.CONFIRMED),
        (58.2, b"D,10.00,0.97\r", b"*OK\r", Outcome.CONFIRMED),
        (8, b"D,10.00\r", b"*OK\r", Outcome.CONFIRMED),
        (60, b"D,10.00,1\r", b"*TOOFAST\r*ER\r", Outcome.REFUSED),
    ],
)
def test_ezo_pump_spreads_a_dose_over_its_time_if_it_can_regulate_that_rate(seconds, command, reply, outcome):
    read_back = EZO_READY if outcome == Outcome.REFUSED else []
    with transcript("atlas-ezo-pmp", [*EZO_READY, (command, reply), *read_back]) as device:
        pump = device.pumps["1"]
        pump.steady_ml_min = 58.5
        assert pump.plan(0.49, seconds) is None
        assert pump.start(pump.plan(10, seconds))[0] == outcome


def test_an_analog_pump_rests_at_4_ma_and_is_half_on_at_12():
    half, rest, ask = "01 06 00 00 2E E0 95 E2", "01 06 00 00 0F A0 8C 42", "01 03 00 00 00 01 84 0A"
    exchanges = hexes(
        (half, half), (ask, "01 03 02 2E E0 A4 6C"), (rest, rest), (ask, "01 03 02 0F A0 BD CC")
    )
    with transcript(
        "waveshare-ao", exchanges, signal="4-20mA", pumps={"1": {"max_rate_ml_min": 30}}
    ) as device:
        pump = device.pumps["1"]
        assert pump.start(pump.plan(15, 60))[0] == Outcome.CONFIRMED
        pump.stop()


def test_an_analog_output_that_came_up_live_is_noticed_and_cleared():
    with pump_rig("waveshare-ao") as (rig, _):
        rig.plant.twins["it"].write("holding", 0, [9000])
        assert rig.devices["it"].poll()
        rig.devices["it"].connect()
        assert rig.running() == []


@pytest.mark.parametrize(
    "driver", ["ismatec-reglo-icc", "new-era-ne1000", "masterflex", "watson-marlow", "longer"]
)
@pytest.mark.parametrize("fault", ["stall", "stop-key"])
def test_a_pump_that_stops_early_says_so_once(driver, fault):
    with pump_rig(driver) as (rig, pump):
        pump.start(pump.plan(pump.limits.max_rate_ml_min / 4, 60))
        rig.wait(10)
        rig.inject(fault, "feed")
        assert len(rig.devices["it"].poll()) == 1
        assert rig.devices["it"].poll() == []


@pytest.mark.parametrize("is_told", [True, False])
def test_a_longer_is_stopped_at_its_own_speed_as_it_ignores_one_below_its_range(is_told):
    run, ask = "E9 01 06 57 4A 00 96 01 01 8C", "E9 01 02 52 4A 1B"
    done, running = "E9 01 02 57 4A 1E", "E9 01 06 52 4A 00 96 01 01 89"
    exchanges = hexes(
        (run, done) if is_told else (ask, running),
        ("E9 01 06 57 4A 00 96 00 00 8C", done),
        (ask, "E9 01 06 52 4A 00 96 00 00 89"),
    )
    with transcript("longer", exchanges, model="WT600-2J", ml_per_rev=1) as device:
        pump = device.pumps["1"]
        assert pump.plan(59, 60) is None
        if is_told:
            pump.start(pump.plan(150, 60))
        pump.stop()


def test_a_longer_whose_replies_are_lost_is_stopped_all_the_same():
    with emulated(lone("longer", tables=FEED), connect=False) as rig:
        rig.plant.twins["it"].answer(bytes.fromhex("01 06 57 4A 00 96 01 01"))
        rig.inject("lost-reply", "it", share=1)
        assert rig.running() == ["feed"]
        with pytest.raises(DeviceError, match="no reply"):
            rig.devices["it"].pumps["1"].stop()
        assert rig.running() == []


def test_a_masterflex_usb_that_keeps_an_endless_batch_total_is_not_started():
    with pump_rig("masterflex-usb") as (rig, pump):
        twin = rig.plant.twins["it"]
        answer = twin.answer
        twin.answer = lambda request: b"*" if request == b'1"00001' else answer(request)
        outcome, why = pump.start(pump.plan(5, 60))
        assert (outcome, rig.doses()["feed"]) == (Outcome.REFUSED, [])
        assert "0 batches" in why


@pytest.mark.parametrize(("rise", "most_rates", "most_writes"), [(0.0, 2, 50), (0.002, 6, 210)])
def test_a_new_era_keeps_its_stored_rate_while_doses_vary(rise, most_rates, most_writes):
    with pump_rig("new-era-ne1000") as (rig, pump):
        dice, owed_ml, asked_ml = random.Random(1), 0.0, 0.0
        for cycle in range(200):
            due_ml = 0.123456 * (1 + rise * cycle) * dice.gauss(1, 0.0005)
            owed_ml, asked_ml = owed_ml + due_ml, asked_ml + due_ml
            pump.start(dose := pump.plan(owed_ml, 58))
            owed_ml -= dose.volume_ml
            rig.wait(60)
        assert len({dose["rate_ml_min"] for dose in rig.doses()["feed"]}) <= most_rates
        assert rig.plant.twins["it"].memory["writes"] <= most_writes
        assert rig.totals_ml()["feed"] == pytest.approx(asked_ml, abs=0.002)


def test_an_ezo_pump_spreads_a_dose_over_a_cycle_of_a_minute():
    with pump_rig("atlas-ezo-pmp") as (rig, pump):
        pump.start(pump.plan(2, 0.97 * 60))
        assert rig.doses()["feed"][0]["rate_ml_min"] == pytest.approx(2 / 0.97)
