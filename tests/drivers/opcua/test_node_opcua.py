"""The driver against a server that others wrote."""

import hashlib
import re
import ssl
import threading
from contextlib import contextmanager

import psutil
import pytest

from drivers import Bus, DeviceError, Outcome, Quality, create_device

CHANNELS = {name: {"node": f"ns=2;s=Unit1.{name}"} for name in ("pH", "OD", "Alarm")}
WRITING = {
    "allow_writes": True,
    "pumps": {"feed": {"node": "ns=2;s=Unit1.Feed.SP", "unit": "mL/h", "max_rate_ml_min": 10}},
    "levels": {
        "stirrer": {
            "node": "nsu=urn:test:bench;s=Unit1.Stirrer.SP",
            "unit": "rpm",
            "range": [0, 70000],
            "run": {"node": "nsu=urn:test:bench;s=Unit1.Stirrer.On"},
        }
    },
}
LOGIN = {"username_env": "WHO", "password_env": "WORD"}


@contextmanager
def client(controller, bus=None, **settings):
    with Bus(controller.url, **{"timeout_s": 30, **(bus or {})}) as port:
        yield create_device("opc-ua", port, {"channels": CHANNELS} | settings)


def ph(device):
    return device.read(["pH"])["pH"].value


def test_it_reads_and_writes_nothing(controller):
    with client(controller) as device:
        identity = device.connect()
        values = {name: reading.value for name, reading in device.read(CHANNELS).items()}
        assert (device.poll(), device.pumps, device.levels) == ([], {}, {})
        assert "nsu=urn:test:bench;s=Unit1.pH" in device.advise()[0]
    assert (identity.model, identity.serial_number) == ("Test controller", "urn:test:controller")
    assert values == {"pH": pytest.approx(7.1), "OD": 5, "Alarm": 1}
    assert controller()["writes"] == []
    assert "opc-ua" not in [thread.name for thread in threading.enumerate()]


def test_a_bad_status_is_never_a_value(controller):
    odd = {
        "text": {"node": "ns=2;s=Unit1.Batch"},
        "absent": {"node": "ns=2;s=Unit9.pH"},
        "foreign": {"node": "nsu=urn:nobody;s=Unit1.pH"},
        "old": {"node": "ns=2;s=Unit1.OD", "max_age_s": 3600},
    }
    controller(node="OD", stamp="2020-01-01")
    with client(controller, channels=CHANNELS | odd) as device:
        device.connect()
        for status in ("BadSensorFailure", "UncertainLastUsableValue"):
            controller(node="pH", status=status)
            readings = device.read(device.channels)
            assert [name for name, each in readings.items() if each.quality == Quality.GOOD] == [
                "OD",
                "Alarm",
            ]
            assert (readings["pH"].value, status in readings["pH"].detail) == (None, True)
        with pytest.raises(DeviceError, match=r"channels\.absent: .*no such node.*channels\.foreign"):
            device.advise()


def test_each_node_is_written_in_its_own_type(controller):
    with client(controller, **WRITING) as device:
        device.connect()
        pump, stirrer = device.pumps["feed"], device.levels["stirrer"]
        assert pump.start(pump.plan(0.11833, 60)) == (Outcome.CONFIRMED, "")
        stirrer.set(450.4, None)
        held = [controller.value(node) for node in ("Feed.SP", "Stirrer.SP", "Stirrer.On")]
        assert held == [pytest.approx(7.0998), 450, True]
        assert (stirrer.holds(), pump.is_turning(), device.poll()) == (True, True, [])
        with pytest.raises(DeviceError, match="BadOutOfRange"):
            stirrer.set(70000, None)
        controller(node="Feed.SP", value=9)
        assert "no longer runs" in device.poll()[0]
        pump.stop()
        stirrer.switch_off()
    assert [controller.value(node) for node in ("Feed.SP", "Stirrer.On")] == [0, False]


def test_a_boolean_node_is_set_up_with_true(controller):
    with client(
        controller, allow_writes=True, setup=[{"node": "ns=2;s=Unit1.Stirrer.On", "value": True}]
    ) as device:
        device.connect()
    assert controller.value("Stirrer.On") is True


def test_a_refused_write_is_never_confirmed(controller):
    with client(controller, **WRITING) as device:
        device.connect()
        pump = device.pumps["feed"]
        controller(node="Feed.SP", refuses="BadUserAccessDenied")
        outcome, why = pump.start(pump.plan(1, 60))
        assert (outcome, "BadUserAccessDenied" in why) == (Outcome.REFUSED, True)
        with pytest.raises(DeviceError, match="BadUserAccessDenied"):
            pump.stop()
    with (
        client(controller, allow_writes=True, setup=[{"node": "ns=2;s=Unit1.pH", "value": 1}]) as device,
        pytest.raises(DeviceError, match=r"setup\[1\].*BadNotWritable"),
    ):
        device.connect()


def test_a_stalled_connection_is_an_error_and_is_replaced(controller):
    server = psutil.Process(controller.process.pid)
    with client(controller, **WRITING) as device:
        device.connect()
        pump, bus = device.pumps["feed"], device.link.bus
        pump.start(pump.plan(1, 60))
        device.link.silent, bus.timeout_s = True, 0.3
        server.suspend()
        try:
            for _ in range(2):
                with pytest.raises(DeviceError, match="no reply"):
                    ph(device)
            assert device.link.reopened
        finally:
            server.resume()
        bus.timeout_s = 30
        pump.stop()
        assert controller.value("Feed.SP") == 0
        assert ph(device) == pytest.approx(7.1)


def test_a_restart_with_shifted_namespaces_is_news_and_reaches_no_other_node(controller):
    with client(controller, **WRITING) as device, client(controller, **WRITING) as stopper:
        for each in (device, stopper):
            each.connect()
        controller.start(shifted=True)
        stopper.pumps["feed"].stop()
        assert ph(device) == pytest.approx(7.1)
        assert device.poll() == ["the server has restarted"]
    assert {write["node"] for write in controller()["writes"]} == {"urn:test:bench Feed.SP"}


def test_encryption_and_a_login_are_reached_by_following_each_message(controller):
    def refusal(**bus):
        with client(controller, bus) as device, pytest.raises(DeviceError) as caught:
            device.connect()
        return str(caught.value)

    controller.start(locked=True)
    pem = (controller.folder / "server/own/certs/certificate.pem").read_text()
    true = hashlib.sha256(ssl.PEM_cert_to_DER_cert(pem)).hexdigest()
    assert re.search(f'demands encryption.*certificate = "{true}"', refusal())
    assert "another certificate" in refusal(certificate="0" * 64)
    assert "does not trust this PC yet" in refusal(certificate=true)
    for rejected in (controller.folder / "server/rejected").iterdir():
        rejected.rename(controller.folder / "server/trusted/certs" / rejected.name)
    controller.start(locked=True)
    assert "give its bus username_env" in refusal(certificate=true)
    assert "give its bus password_env" in refusal(
        certificate=true, username_env="WHO", environment={"WHO": "ada"}
    )
    assert "WORD is not set" in refusal(certificate=true, **LOGIN, environment={"WHO": "ada"})
    assert "refuses the login" in refusal(certificate=true, **LOGIN, environment={"WHO": "ada", "WORD": "no"})
    lines = []
    bus = {
        "certificate": true.upper(),
        "environment": {"WHO": "ada", "WORD": "made-up"},
        "trace": lines.append,
    }
    with client(controller, bus | LOGIN) as device:
        device.connect()
        assert ph(device) == pytest.approx(7.1)
    assert "made-up" not in "".join(lines)
