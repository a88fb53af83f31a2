"""Files that name an OPC UA server: their mistakes, and their twin."""

import pytest

from drivers import Bus, DeviceError, Outcome, SettingsError
from hil.errors import InputError
from tests.drivers.emulated import FEED, emulated
from tests.hil.emulation.benches import connected, experiment, lone

PH = {"channels": {"ph": {"node": "ns=2;s=pH"}}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"allow_writes": False}, "pumps.1 would write to the server; add allow_writes"),
        ({"channels": {"x": {"node": "Unit1.pH"}}}, r"channels.x.node: .*is no node id"),
        ({"channels": {"x": {"node": "ns=2;i=pH"}}}, "is no node id"),
        ({"setup": [{"node": "nsu=urn:maker;s=Unit1.Feed", "value": 1}]}, "write the same node"),
        ({"levels": {"t": {"node": "i=5", "range": [20, 40]}}}, "give off or run"),
        ({"port": "tcp://controller"}, "needs a port like"),
        ({"bus": {"certificate": "server.der"}}, "fingerprint"),
        ({"bus": {"password_env": "WORD"}}, "needs a user name"),
        ({"bus": {"username_env": "ada"}}, "name of an environment variable"),
    ],
)
def test_a_mistake_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        lone("opc-ua", **keys)


def test_another_driver_is_refused_there_and_a_password_in_the_address_is_not_repeated():
    with pytest.raises(InputError, match="does not speak OPC UA"):
        lone("modbus", port="opc.tcp://controller")
    with pytest.raises(SettingsError, match="username_env") as caught:
        Bus("opc.tcp://ada:made-up@controller")
    assert "made-up" not in str(caught.value)


def test_two_devices_share_a_server_but_never_a_written_node():
    def file(**second):
        devices = {"a": PH | {"allow_writes": True, "setup": [{"node": "i=9", "value": 1}]}, "b": second}
        devices = {name: {"driver": "opc-ua", "bus": "line", **keys} for name, keys in devices.items()}
        return experiment(buses={"line": {"port": "opc.tcp://controller"}}, devices=devices)

    with emulated(file(channels={"t": {"node": "ns=3;i=4"}})) as rig:
        assert [
            rig.devices[name].read([channel])[channel].value
            for name, channel in {"b": "t", "a": "ph"}.items()
        ] == [20, 20]
    with pytest.raises(InputError, match="already has address i=9"):
        file(**PH, allow_writes=True, setup=[{"node": "i=9", "value": 2}])


def test_the_emulator_serves_a_real_session():
    tables = FEED | {"sensors": {"y": {"source": "it.value"}}, "emulator": {"signals": {"y": 6.5}}}
    with connected(lone("opc-ua", bus={"timeout": "30 s"}, tables=tables)) as rig:
        device = rig.devices["it"]
        assert device.read(["value"])["value"].value == pytest.approx(6.5, rel=0.01)
        assert device.pumps["1"].start(device.pumps["1"].plan(2, 60))[0] == Outcome.CONFIRMED
        rig.advance(90)
        device.pumps["1"].stop()
        assert (rig.totals_ml()["feed"], rig.running()) == (pytest.approx(3), [])
        rig.inject("dropout", "y")
        assert "BadSensorFailure" in device.read(["value"])["value"].detail
        rig.inject("unplug", "line")
        with pytest.raises(DeviceError, match="cannot connect"):
            device.read(["value"])
