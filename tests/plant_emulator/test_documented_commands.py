"""Each twin answers the documented commands that hil's own drivers never send."""

import pytest

from hil.emulation.rig import Rig
from tests.hil.emulation.benches import lone

FEED = {"pumps": {"feed": {"source": "it.1"}}}
ACK, NAK = b"\6", b"\x15"


def talk(rig, request):
    return b"".join(piece for _, piece in rig.wires["line"].carry(request, {}, 0))


def new_era(*pairs):
    return [(request + b"\r", b"\00200" + reply + b"\3") for request, reply in pairs]


def hexes(*pairs):
    return [(bytes.fromhex(request), bytes.fromhex(reply)) for request, reply in pairs]


CONVERSATIONS = {
    "ismatec-reglo-icc": [
        (b"1O\r", b"*"),
        (b"1xf1\r", b"*"),
        (b"1xf\r", b"1\r\n"),
        (b"1f1000-6\r", b"1000E-6\r\n"),
        (b"1H\r", b"-"),
        (b"1xe\r", b"R 1300E+1\r\n"),
    ],
    "new-era-ne1000": new_era(
        (b"VER", b"A?R"),
        (b"RAT 1.5 MM", b"S"),
        (b"RUN", b"I"),
        (b"RAT 2", b"I"),
        (b"RAT 2 MH", b"I?NA"),
        (b"RAT", b"I2.000MM"),
        (b"DIR WDR", b"W"),
        (b"STP", b"P"),
        (b"STP", b"S"),
        (b"PUR", b"X"),
        (b"STP", b"S"),
    ),
    "masterflex": [
        (b"\5", b"\2P?2\r"),
        (b"\2P01\r", ACK),
        (b"\2P01A\r", b"\2A0\r"),
        (b"\2P01K\r", b"\2K0\r"),
        (b"\2P01U90\r", NAK),
        (b"\2P01U05\r", ACK),
        (b"\2P01H\r", b""),
        (b"\2P05H\r", ACK),
    ],
    "atlas-ezo-ph": [
        (b"Cal,clear\r", b"*OK\r"),
        (b"Cal,?\r", b"?Cal,0\r*OK\r"),
        (b"Cal,mid,7.00\r", b"*OK\r"),
        (b"Cal,low,4.00\r", b"*OK\r"),
        (b"Cal,?\r", b"?Cal,2\r*OK\r"),
    ],
    "atlas-ezo-do": [(b"Cal\r", b"*OK\r"), (b"Cal,0\r", b"*OK\r")],
    "atlas-ezo-pmp": [
        (b"D,15\r", b"*OK\r"),
        (b"P\r", b"*OK\r"),
        (b"P,?\r", b"?P,1\r*OK\r"),
        (b"P\r", b"*OK\r"),
        (b"D,?\r", b"?D,15,1\r*OK\r"),
        (b"Cal,14.8\r", b"*OK\r"),
    ],
    "longer": hexes(
        ("E9 01 04 57 49 44 04 5B", "E9 01 03 57 49 44 58"),
        ("E9 04 06 57 4A 00 32 00 00 2D", ""),  # 50 rpm is below its range
        ("E9 04 06 57 4A 00 3C 00 00 23", "E9 04 02 57 4A 1B"),
    ),
}


@pytest.mark.parametrize("driver", CONVERSATIONS)
def test_replies(driver):
    rig = Rig(lone(driver), seed=0)
    assert [(request, talk(rig, request)) for request, _ in CONVERSATIONS[driver]] == CONVERSATIONS[driver]


def test_a_watson_marlow_steps_its_speed_and_reverses():
    rig = Rig(lone("watson-marlow", model="323Du", pulses_per_rev=None), seed=0)
    assert b"323Du 111 CCW 1 !" in talk(rig, b"1SP110\r1GO\r1SI\r1SI\r1SD\r1RC\r1RS\r")


def test_a_masterflex_usb_takes_a_percentage_and_counts():
    rig = Rig(lone("masterflex-usb", max_rpm=100, tables=FEED), seed=0)
    talk(rig, b"1RE1\r1S00500\r1H\r")
    rig.plant.advance(60)
    assert talk(rig, b"1S\r1R\r1RB\r1:\r") == b"50.0\r\n50.00\r\n50.00\r\n40.000 mL\r\n"
    assert talk(rig, b"1W\r1:\r").endswith(b"0.000 mL\r\n")


def test_a_new_era_runs_on_into_a_program_that_was_left_in_it():
    rig = Rig(lone("new-era-ne1000", tables=FEED), seed=0)
    talk(rig, b"\rPHN2\rFUNRAT\rRAT2MM\rVOL3\rPHN1\rRAT1MM\rVOL1\rRUN\r")
    rig.plant.advance(600)
    assert rig.plant.vessel.tubes["feed"].total_ml == pytest.approx(4)
