import getpass
import json
import os
import re
import shutil
import socket
import subprocess
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from hil.alerts import publisher
from hil.alerts.broker import Connection
from hil.alerts.outlets import open_outlets
from hil.errors import HilError
from hil.experiment.files import shipped_examples
from hil.experiment.load import parse_experiment
from hil.experiment.outreach import Broker
from hil.monitor.app import Monitor
from hil.monitor.remote import Subscription
from hil.record import wording
from hil.record.entries import Event
from tests.hil.monitor.piloting import piloted, wait_until, watching
from tests.hil.monitor.runs import make_alarm, make_manifest, make_status

MOSQUITTO = shutil.which("mosquitto", path=os.environ.get("PATH", "") + os.pathsep + "/usr/sbin")
pytestmark = pytest.mark.skipif(not MOSQUITTO, reason="Mosquitto is absent; apt-get install mosquitto")
TOPIC = "hil/r1-emulated/"


class Mosquitto:
    def __init__(self, folder, settings="allow_anonymous true"):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.url, self._config, self.log = (
            f"mqtt://127.0.0.1:{self.port}",
            folder / "m.conf",
            folder / "m.log",
        )
        lines = f"user {getpass.getuser()}\nlog_type all\nlistener {self.port} 127.0.0.1\n{settings}\n"
        self._config.write_text(lines)
        self.start()

    def start(self):
        with self.log.open("w") as log:
            self._process = subprocess.Popen([MOSQUITTO, "-c", self._config], stderr=log)
        wait_until(lambda: "running" in self.log.read_text() or self._process.poll() is not None)
        assert self._process.poll() is None, self.log.read_text()

    def close(self):
        self._process.kill()
        self._process.wait()


@pytest.fixture
def keep(monkeypatch):
    monkeypatch.setattr(publisher, "EVERY_S", 0.0)
    with ExitStack() as stack:
        yield lambda thing: stack.enter_context(closing(thing))


@pytest.fixture
def broker(tmp_path, keep):
    return keep(Mosquitto(tmp_path))


def experiment_text(url, more=""):
    return (
        shipped_examples()["droop-chemostat"].read_text() + f'[mqtt]\nurl = "{url}"\nreactor = "r1"\n{more}'
    )


def publishing(url, reports, more=""):
    experiment = parse_experiment(experiment_text(url, more), Path("e.toml"))
    manifest = make_manifest(wiring={"buses": {"usb": {"port": "COM3"}}})
    return open_outlets(experiment, manifest, reports.append)[0]


def subscribed(url, username=None, password=None, ca_file=None):
    return Subscription(Connection(Broker.parse(url), username, password, ca_file))


def state_of(subscription):
    return [wording.state(reactor.look().status)[0] for reactor in subscription.reactors]


def listening(keep, broker):
    connection, heard = keep(Connection(Broker.parse(broker.url), None, None, None)), {}
    connection.client.on_message = lambda _, __, message: heard.update({message.topic: message})
    connection.start()
    assert connection.settle(60) == ""
    connection.client.subscribe("#", 1)
    return connection.client, heard


def test_the_documented_topics_are_retained_and_nothing_is_subscribed_to(broker, keep):
    outlet = publishing(broker.url, [])
    outlet.status(make_status(state="stopped", alarms=[make_alarm()]))
    outlet.close()
    assert "SUBSCRIBE" not in broker.log.read_text()
    _, heard = listening(keep, broker)
    names = ["online", "run", "status", "state", "alarms", "readings/X"]
    names += ["estimates/joint-mhe", "estimates/interval"]
    wait_until(lambda: set(heard) == {TOPIC + name for name in names})
    payloads = {name: json.loads(heard[TOPIC + name].payload) for name in names}
    assert all(message.retain for message in heard.values())
    assert (payloads["online"], payloads["state"]["state"]) == (False, "stopped")
    assert payloads["readings/X"]["value"] == 41.25
    assert payloads["estimates/joint-mhe"]["sd"]["Q"] == 0.12
    assert payloads["alarms"][0]["message"] == "X is above 40"
    assert "COM3" not in str(payloads)


def test_events_go_out_and_the_last_will_tells_of_a_lost_controller(broker, keep):
    subscription, (_, heard) = keep(subscribed(broker.url)), listening(keep, broker)
    outlet = keep(publishing(broker.url, []))
    wait_until(lambda: outlet.status(make_status()) or (state_of(subscription) == ["running"] and heard))
    outlet.event(Event(1, 2, "note", "info", "operator", "foam"))
    assert json.loads(wait_until(lambda: heard.get(TOPIC + "event")).payload)["message"] == "foam"
    outlet._connection.client.socket().shutdown(socket.SHUT_RDWR)
    wait_until(lambda: state_of(subscription) == ["no contact"])
    assert subscription.reactors[0].look().status["cause"].endswith("it has died, or lost the broker")


def test_the_will_of_a_lost_connection_never_outlives_the_next_one(broker, keep, monkeypatch):
    monkeypatch.setattr(publisher, "ONLINE_EVERY_S", 3600.0)
    reports, (client, heard) = [], listening(keep, broker)
    outlet = keep(publishing(broker.url, reports))
    wait_until(lambda: outlet.status(make_status()) or TOPIC + "online" in heard)
    with outlet._connection.client.socket().dup() as lost:  # the broker's end stays open
        lost.shutdown(socket.SHUT_RD)
        wait_until(lambda: outlet.status(make_status()) or len(reports) >= 2)
        outlet.status(make_status(state="paused"))
        wait_until(lambda: b"paused" in heard[TOPIC + "state"].payload)
    wait_until(lambda: re.search("closed its connection|already connected", broker.log.read_text()))
    client.publish("end", qos=1)
    wait_until(lambda: "end" in heard)
    assert heard[TOPIC + "online"].payload == b"true"


def test_online_is_said_again_after_the_will_of_an_earlier_run(broker, keep, monkeypatch):
    monkeypatch.setattr(publisher, "ONLINE_EVERY_S", 0.0)
    (client, heard), outlet = listening(keep, broker), keep(publishing(broker.url, []))
    wait_until(lambda: outlet.status(make_status()) or TOPIC + "online" in heard)
    client.publish(TOPIC + "online", "false", qos=1, retain=True)
    client.publish("end", qos=1)
    wait_until(lambda: "end" in heard)
    wait_until(lambda: outlet.status(make_status()) or heard[TOPIC + "online"].payload == b"true")


def test_both_ends_come_back_after_the_broker_restarts_empty(broker, keep):
    reports, subscription = [], keep(subscribed(broker.url))
    outlet = keep(publishing(broker.url, reports))
    wait_until(lambda: outlet.status(make_status()) or state_of(subscription) == ["running"])
    broker.close()
    wait_until(lambda: outlet.status(make_status()) or (reports and state_of(subscription) == ["no contact"]))
    broker.start()
    wait_until(lambda: outlet.status(make_status(state="paused")) or state_of(subscription) == ["paused"])
    newcomer = keep(subscribed(broker.url))
    wait_until(lambda: outlet.status(make_status(state="paused")) or state_of(newcomer) == ["paused"])
    assert [report.split(": ")[1] for report in reports] == [
        "the connection was lost; trying again",
        "connected again",
    ]


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is absent")
@pytest.mark.filterwarnings("ignore:unclosed <ssl.SSLSocket")  # paho, after a failed handshake
def test_tls_and_credentials(tmp_path, keep, monkeypatch, hil):
    key, certificate, passwords = (tmp_path / name for name in ("key.pem", "ca.pem", "passwords"))
    request = ["openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=test"]
    request += ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run(request, check=True, capture_output=True)
    subprocess.run(["mosquitto_passwd", "-c", "-b", passwords, "lab", "sesame"], check=True)
    broker = keep(Mosquitto(tmp_path, f"certfile {certificate}\nkeyfile {key}\npassword_file {passwords}"))
    url = broker.url.replace("mqtt:", "mqtts:") + "/site/lab2"
    monkeypatch.setenv("U", "lab")
    monkeypatch.setenv("P", "sesame")
    more = f"username_env = 'U'\npassword_env = 'P'\nca_file = '{certificate}'"
    subscription, outlet = (
        keep(subscribed(url, "lab", "sesame", certificate)),
        keep(publishing(url, [], more)),
    )
    wait_until(lambda: outlet.status(make_status()) or state_of(subscription) == ["running"])
    with pytest.raises(HilError, match="refused: not authorized"):
        subscribed(url, "lab", "wrong", certificate)
    untrusted = hil("monitor", "--mqtt", url)
    assert (untrusted.status, "certificate" in untrusted.err) == (1, True)
    Path("e.toml").write_text(experiment_text(url, more))
    assert hil("notify", "e.toml").out.endswith("connected; a run publishes site/lab2/r1/#\n")


@piloted
async def test_the_fleet_is_shown_read_only_whatever_else_is_on_the_broker(broker, keep):
    subscription, (client, _) = keep(subscribed(broker.url)), listening(keep, broker)
    app = Monitor(subscription.reactors, read_only=True, connection=subscription.connection)
    async with watching(app=app) as operator:
        await operator.sees("No reactor has been heard of")
        await operator.press("down", "enter", "s")
        wrong = [b"\xff", b"[" * 100_000, b"{}", json.dumps(make_status(time_s="soon"))]
        wrong += [json.dumps(make_status(**change)) for change in ({"format": 2}, {"time_s": float("nan")})]
        for topic, payload in [
            ("run", json.dumps(make_manifest())),
            ("online", "true"),
            *(("status", w) for w in wrong),
        ]:
            client.publish(f"hil/stranger/{topic}", payload, qos=1).wait_for_publish(60)
        outlet = keep(publishing(broker.url, []))
        await operator.until(lambda: outlet.status(make_status()) or "r1-emulated" in operator.screen)
        await operator.sees("1 reactor ", "X 41.25", "read-only", without=["stranger"])
        await operator.press("enter")
        await operator.sees("4.25 ±0.12", "empty in 6 d")
        for key, words in {
            "2": "Plots need",
            "3": "hamilton",
            "4": "Events need",
            "s": "is read-only",
        }.items():
            await operator.press(key)
            await operator.sees(words)


@pytest.mark.parametrize(
    "arguments", [[], ["--mqtt", "http://127.0.0.1"], ["--mqtt", "mqtt://a:b@127.0.0.1"]]
)
def test_a_wrong_command_line_is_refused(hil, arguments):
    result = hil("monitor", *arguments)
    assert (result.status, "--mqtt" in result.err) == (2, True)
