import pytest
from minimalmodbus import _calculate_crc

from drivers import DeviceError, Identity, Quality
from tests.drivers.transcript import hexes, transcript

PRIMARY = "01 03 08 29 00 0A 16 65"
OXYGEN = "01 03 14 00 10 00 00 7B C4 41 A8 00 00 00 00 00 00 00 00 CF 8D 42 7B C0 30"
TEMPERATURE = (
    "01 03 09 69 00 0A 16 4D",
    "01 03 14 00 04 00 00 2A E0 41 D1 00 00 00 00 00 00 C2 20 00 00 43 02 70 E5",
)
PH = "01 03 14 10 00 00 00 CD 0C 40 80 00 00 00 00 00 00 00 00 00 00 41 60 77 0D"
FAILED = "01 03 14 00 20 00 00 C0 00 C4 79 00 10 00 00 00 00 00 00 00 00 43 96 FA 93"


def framed(body):

    return (body + _calculate_crc(body)).hex()


IDENTITY = hexes(
    (framed(b"\1\3\5\7\0\x08"), framed(b"\1\3\x10iViseFmrR 4S58\0 ")),
    (framed(b"\1\3\5\x1f\0\x08"), framed(b"\1\3\x100267" + bytes(12))),
    ("01 03 04 07 00 08 F4 FD", "01 03 10 44 4F 55 4F 31 4D 34 30 00 00 00 00 00 00 00 00 A1 01"),
)


def test_the_manuals_frames_give_the_manuals_values():
    with transcript("hamilton-do", hexes((PRIMARY, OXYGEN), TEMPERATURE)) as probe:
        oxygen, temperature = probe.read(["oxygen", "temperature"]).values()
    assert (oxygen.value, oxygen.unit, oxygen.quality) == (pytest.approx(21.06043), "%-vol", Quality.GOOD)
    assert (temperature.value, temperature.unit) == (pytest.approx(26.1459, abs=1e-4), "°C")


def test_unit_bits_depend_on_the_family():
    with transcript("hamilton-dencytee", hexes((PRIMARY, OXYGEN))) as probe:
        assert probe.read(["cell_density"])["cell_density"].unit == "PCV"
    with transcript("hamilton-ph", hexes((PRIMARY, PH))) as probe:
        reading = probe.read(["ph"])["ph"]
    assert (reading.value, reading.unit) == (pytest.approx(4.02503), "pH")


def test_minus_999_is_no_number():
    with transcript("hamilton-dencytee", hexes((PRIMARY, FAILED))) as probe:
        reading = probe.read(["cell_density"])["cell_density"]
    assert (reading.value, reading.quality) == (None, Quality.BAD)
    assert "-999" in reading.detail


@pytest.mark.parametrize(
    ("status", "quality"), [(0x01, "bad"), (0x10, "bad"), (0x04, "warning"), (0x08, "warning")]
)
def test_the_status_counts_for_more_than_the_number(status, quality):
    body = bytearray.fromhex(PH)[:-2]
    body[12] = status
    with transcript("hamilton-ph", hexes((PRIMARY, framed(bytes(body))))) as probe:
        assert probe.read(["ph"])["ph"].quality == quality


def test_a_unit_changed_during_a_run_makes_readings_bad():
    with transcript("hamilton-do", hexes((PRIMARY, OXYGEN), (PRIMARY, PH))) as probe:
        probe.read(["oxygen"])
        reading = probe.read(["oxygen"])["oxygen"]
    assert reading.value is None
    assert 'not "%-vol"' in reading.detail


def test_text_has_its_bytes_swapped():
    with transcript("hamilton-do", IDENTITY) as probe:
        assert probe.identify() == Identity("VisiFerm RS485", "2076", "ODOUM104")


def test_a_probe_of_another_family_is_refused():
    with (
        transcript("hamilton-dencytee", IDENTITY) as probe,
        pytest.raises(DeviceError, match="is a VisiFerm"),
    ):
        probe.connect()
