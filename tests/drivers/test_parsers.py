"""Every parser, given any bytes in any pieces, gives a value or a protocol error."""

from contextlib import suppress
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers import DeviceError, text
from drivers.bus import MAX_REPLY_BYTES
from drivers.registry import SHIPPED
from tests.drivers.emulated import emulated
from tests.hil.emulation.benches import lone

AWKWARD = [b"9", b" ", b"^", b"\2", b"\xe9", b"A 1 ", b"520Du ", b"\1\3"]


@cache
def conversation(driver):
    """One of each request that the driver makes, with the reply that its twin gave, and the twin."""
    exchanges, heard = {}, []
    with emulated(lone(driver, port="tcp://plc" if "bluevary" in driver else None), connect=False) as rig:
        bus, device = rig.buses["line"], rig.devices["it"]
        exchange = bus._exchange

        def recorded(request, permit):
            heard.clear()
            answer = exchange(request, permit)
            exchanges[request.data] = request, b"".join(heard)
            return answer

        bus._exchange = recorded
        device.link.overhear(heard.append)
        device.connect()
        device.read(device.channels)
        for pump in list(device.pumps.values())[:1]:
            pump.start(dose := pump.plan(pump.limits.max_rate_ml_min / 4, 60))
            pump.started(dose)
            pump.stop()
    return list(exchanges.values()), device, rig.plant.twins["it"]


def spliced(original, junk, start, end):
    cuts = sorted(round(share * len(original)) for share in (start, end))
    return original[: cuts[0]] + junk + original[cuts[1] :]


@pytest.mark.parametrize("driver", SHIPPED)
def test_replies_of_arbitrary_bytes(driver):
    exchanges, device, _ = conversation(driver)

    @settings(max_examples=20)
    @given(
        st.binary(max_size=24) | st.from_regex(rb"[-+.0-9E]{1,6}", fullmatch=True),
        st.floats(0, 1),
        st.floats(0, 1),
    )
    def check(junk, start, end):
        for request, reply in exchanges:
            for data in (junk, spliced(reply, junk, start, end)[:120]):
                for size in range(len(data) + 1):
                    with suppress(DeviceError):
                        request.parse(data[:size])
                for listener in device.link.bus._listeners:
                    listener(data)

    check()
    for request, reply in exchanges:
        assert request.parse(reply) is not None
        for unit in AWKWARD:
            with suppress(DeviceError):
                request.parse((unit * MAX_REPLY_BYTES)[: MAX_REPLY_BYTES - 2] + b"\r\n")


@pytest.mark.parametrize("driver", SHIPPED)
def test_a_twin_survives_arbitrary_requests(driver):
    exchanges, _, twin = conversation(driver)

    @settings(max_examples=20)
    @given(
        st.binary(max_size=24) | st.from_regex(rb"[-+.0-9*,]{1,6}", fullmatch=True),
        st.floats(0, 1),
        st.floats(0, 1),
    )
    def check(junk, start, end):
        for request, _ in exchanges:
            for each in twin.split(spliced(request.data, junk, start, end) + request.data)[0]:
                assert not twin.addressed(each) or isinstance(twin.answer(each), bytes)

    check()


@given(st.lists(st.binary(max_size=12) | st.sampled_from([b"\r", b"\n", b"*OK"]), max_size=15))
def test_lines_do_not_depend_on_how_the_stream_is_cut(pieces):
    whole, cut = [], []
    text.LineWatch(whole.append)(b"".join(pieces))
    watch = text.LineWatch(cut.append)
    for piece in pieces:
        watch(piece)
    assert cut == whole
