import math

import pytest

from drivers.errors import NoReplyError, RefusalError
from drivers.modbus import frames, registers

READ = frames.read(1, "holding", 2087, 2)
REPLY = bytes.fromhex("01 03 04 00 F0 00 80 FB A0")


@pytest.mark.parametrize(
    ("query", "frame"),
    [
        (frames.read(0x11, "holding", 0x6B, 3), "11 03 00 6B 00 03 76 87"),
        (frames.read(1, "input", 0, 8), "01 04 00 00 00 08 F1 CC"),
        (frames.write(1, 6, 0, [1000]), "01 06 00 00 03 E8 89 74"),
        (frames.write(1, 16, 2089, [0x20, 0]), "01 10 08 29 00 02 04 00 20 00 00 57 D7"),
    ],
)
def test_requests_equal_the_published_frames(query, frame):
    assert frames.rtu_request(query) == bytes.fromhex(frame)


def test_a_reply_is_found_among_noise_and_only_when_whole():
    assert frames.rtu_reply(READ, b"\x01\x03\x04\xff" + REPLY + b"\0") == [0x00F0, 0x0080]
    assert all(frames.rtu_reply(READ, REPLY[:size]) is None for size in range(len(REPLY)))


def test_no_flipped_bit_passes():
    for bit in range(8 * len(REPLY)):
        assert frames.rtu_reply(READ, (int.from_bytes(REPLY) ^ 1 << bit).to_bytes(len(REPLY))) is None


@pytest.mark.parametrize(
    ("query", "reply"),
    [
        (frames.read(2, "holding", 2087, 2), REPLY),
        (frames.read(1, "input", 2087, 2), REPLY),
        (frames.read(1, "holding", 2087, 10), REPLY),
        (frames.write(1, 6, 0, [1000]), REPLY),
        (frames.write(1, 6, 0, [999]), bytes.fromhex("01 06 00 00 03 E8 89 74")),
        (frames.write(1, 16, 2090, [0, 0]), bytes.fromhex("01 10 08 29 00 02 92 60")),
    ],
)
def test_the_reply_to_another_request_is_not_taken(query, reply):
    assert frames.rtu_reply(query, reply) is None


def test_an_exception_is_a_refusal_with_its_cure():
    with pytest.raises(RefusalError, match="count from 1"):
        frames.rtu_reply(READ, bytes.fromhex("01 83 02 C0 F1"))


def test_tcp_matches_the_transaction_number():
    query = frames.read(1, "holding", 2089, 10)
    assert frames.tcp_request(query, 1) == bytes.fromhex("00 01 00 00 00 06 01 03 08 29 00 0A")
    late, own = (bytes.fromhex(f"00 0{n} 00 00 00 17 01 03 14") + bytes([0, n]) * 10 for n in (7, 1))
    assert frames.tcp_reply(query, 1, late) is None
    assert frames.tcp_reply(query, 1, late + own) == [1] * 10


def test_a_gateways_silent_target_may_have_acted():
    query = frames.write(1, 6, 0, [1])
    with pytest.raises(NoReplyError):
        frames.tcp_reply(query, 1, bytes.fromhex("00 01 00 00 00 03 01 86 0B"))


@pytest.mark.parametrize(
    ("order", "single", "double"),
    [
        ("ABCD", [0x3F9E, 0x064B], [0x0102, 0x0304, 0x0506, 0x0708]),
        ("CDAB", [0x064B, 0x3F9E], [0x0708, 0x0506, 0x0304, 0x0102]),
        ("BADC", [0x9E3F, 0x4B06], [0x0201, 0x0403, 0x0605, 0x0807]),
        ("DCBA", [0x4B06, 0x9E3F], [0x0807, 0x0605, 0x0403, 0x0201]),
    ],
)
def test_all_four_byte_orders(order, single, double):
    assert registers.decode(single, "float32", order) == pytest.approx(1.234567)
    assert registers.encode(1.234567, "float32", order) == single
    assert registers.decode(double, "uint64", order) == 0x0102030405060708


def test_signs_and_overflow():
    assert registers.decode([0xFFFE], "int16", "ABCD") == -2
    with pytest.raises(ValueError, match="does not fit"):
        registers.encode(65536, "uint16", "ABCD")


@pytest.mark.parametrize(
    ("kind", "words", "number"),
    [
        ("bcd16", [0x1234], 1234),
        ("bcd32", [0x0098, 0x7650], 987650),
        ("signmag16", [0x8019], -25),
        ("signmag16", [0x0019], 25),
        ("signmag32", [0x8001, 0x0000], -65536),
    ],
)
def test_decimal_digits_and_sign_with_magnitude(kind, words, number):
    assert (registers.decode(words, kind, "ABCD"), registers.encode(number, kind, "ABCD")) == (number, words)


def test_a_digit_above_nine_is_no_number():
    assert math.isnan(registers.decode([0x12FF], "bcd16", "ABCD"))
    with pytest.raises(ValueError, match="does not fit"):
        registers.encode(10_000, "bcd16", "ABCD")


def test_bits_come_lowest_first():
    # The example of function 1 in the Modbus application protocol: coils 20 to 38.
    reply = bytes.fromhex("00 01 00 00 00 06 01 01 03 CD 6B 05")
    bits = frames.tcp_reply(frames.read(1, "coil", 19, 19), 1, reply)
    assert "".join(map(str, bits)) == "1011001111010110101"
