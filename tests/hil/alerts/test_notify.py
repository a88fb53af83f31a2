import json
import sys
import threading
from contextlib import ExitStack, closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from hil.alerts import heartbeat, notify
from hil.alerts.outlets import open_outlets
from hil.errors import HilError, InputError
from hil.experiment.files import shipped_examples
from hil.experiment.load import parse_experiment
from hil.record.entries import Event
from tests.hil.monitor.piloting import wait_until
from tests.hil.monitor.runs import DAY, make_manifest, make_status

pytestmark = pytest.mark.filterwarnings("ignore:'imghdr' is deprecated")  # Apprise imports it
SECRET = "t0ps3cr3t"
NOTIFY = '[notify]\nurls_env = "HIL_NOTIFY"\n'
HEARTBEAT = '[notify]\nheartbeat_env = "HIL_HEARTBEAT"\n'
CHEMOSTAT = """
vessel = { volume = "1 L" }
buses.usb = { port = "COM3" }
devices.pump = { driver = "ismatec-reglo-icc", bus = "usb" }
pumps = { feed = { source = "pump.1" }, harvest = { source = "pump.2" } }
profile = [{ hold = "0.1 /h", for = "5 min" }]
"""


class Webhook(ThreadingHTTPServer):
    """Answers with `status`, once `open` is set, or with 400 if it `refuses` the body."""

    def __init__(self):
        self.status, self.attempts, self.taken, self.open = 200, 0, [], threading.Event()
        self.refuses = lambda body: False
        self.open.set()
        super().__init__(("127.0.0.1", 0), Handler)
        self.address = f"127.0.0.1:{self.server_port}/{SECRET}"
        threading.Thread(target=self.serve_forever, args=[0.01]).start()

    def close(self):
        self.open.set()
        self.shutdown()
        self.server_close()


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status = 400 if self.server.refuses(body) else self.server.status
        self.server.attempts += 1
        self.server.open.wait()
        if status == 200:
            self.server.taken.append(json.loads(body) if body else self.path)
        self.send_response(status)
        self.send_header("Content-Length", "0")
        self.end_headers()

    do_GET = do_POST

    def log_message(self, *_):
        pass


@pytest.fixture
def hooks(monkeypatch):
    with closing(Webhook()) as first, closing(Webhook()) as second:
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("HIL_NOTIFY", f"json://{first.address} json://{second.address}")
        monkeypatch.setenv("HIL_HEARTBEAT", f"http://{first.address}")
        monkeypatch.setattr(notify, "SPACING_S", 0.0)
        monkeypatch.setattr(notify, "RETRY_S", (0.02,))
        monkeypatch.setattr(heartbeat, "RETRY_S", 0.0)
        yield first, second


def text_with(section):
    return shipped_examples()["droop-chemostat"].read_text() + section


def outlets_for(section, reports, emulate=False):
    manifest = make_manifest()
    manifest["options"]["emulate"] = emulate
    return open_outlets(parse_experiment(text_with(section), Path("e.toml")), manifest, reports.append)


@pytest.fixture
def reports():
    return []


@pytest.fixture
def opened(hooks, reports):
    with ExitStack() as stack:
        yield lambda section, **options: stack.enter_context(
            closing(outlets_for(section, reports, **options)[0])
        )


def alarm(message, severity="critical", kind="alarm", key="limit"):
    return Event(DAY, 1.8e9, kind, severity, key, message)


def lines(hook):
    return [line for message in hook.taken for line in message["message"].splitlines()[:-1]]


def test_an_alarm_reaches_every_service_and_an_emulated_one_says_so(hooks, opened):
    opened(NOTIFY, emulate=True).event(alarm("the vessel is full"))
    for hook in hooks:
        (message,) = wait_until(lambda hook=hook: hook.taken)
        assert message["title"] == "[EMULATED] Algae: CRITICAL the vessel is full"
        assert message["type"] == "failure"


def test_a_service_that_hangs_holds_up_neither_the_caller_nor_the_other_service(hooks, opened):
    slow, quick = hooks
    slow.open.clear()
    outlet = opened(NOTIFY)
    outlet.event(alarm("first"))
    wait_until(lambda: slow.attempts)
    for number in range(100):
        outlet.event(alarm(f"later {number}", "critical" if number == 3 else "warning"))
    wait_until(lambda: "1.00 d: WARNING later 99" in lines(quick))
    assert slow.taken == []
    slow.open.set()
    backlog = wait_until(lambda: [m for m in slow.taken if "later 99" in m["message"]])[0]
    assert "CRITICAL later 3" in backlog["message"]
    assert len(backlog["message"].splitlines()) == 22


def test_a_failed_delivery_is_retried_and_reported_once_without_the_secret(hooks, opened, reports):
    hooks[0].refuses = lambda _: hooks[0].attempts < 3
    opened(NOTIFY).event(alarm("dry"))
    wait_until(lambda: len(reports) == 2)
    assert lines(hooks[0]) == ["1.00 d: CRITICAL dry"]
    assert reports == [
        "alarms do not reach service 1 (JSON); they are kept and tried again",
        "alarms reach service 1 (JSON) again",
    ]


@pytest.mark.parametrize("limit", [160, 2000])  # an SMS, and Discord
def test_a_message_fits_its_service_and_keeps_the_gravest_event(hooks, opened, monkeypatch, limit):
    monkeypatch.setattr("apprise.plugins.custom_json.NotifyJSON.body_maxlen", limit)
    monkeypatch.setattr(notify, "SPACING_S", 3600.0)
    monkeypatch.setattr(notify, "CLOSING_S", 60.0)
    outlet = opened(NOTIFY)
    outlet.event(alarm("the probe said " + "µ" * 5000, "warning"))
    wait_until(lambda: hooks[0].taken)
    for number in range(30):
        outlet.event(alarm("overflow") if number == 3 else alarm("x" * 300, "warning"))
    outlet.close()
    first, second = hooks[0].taken
    assert "WARNING the probe said µ" in first["message"]
    assert "CRITICAL overflow" in second["message"]
    assert all(len((m["title"] + m["message"]).encode()) <= limit for m in (first, second))


def test_a_refused_text_holds_up_neither_its_neighbours_nor_later_alarms(hooks, opened, reports):
    hook, outlet = hooks[0], opened(NOTIFY)
    hook.refuses = lambda body: b"<garbage>" in body
    hook.open.clear()
    outlet.event(alarm("the probe said <garbage>"))
    outlet.event(alarm("beside it"))
    hook.open.set()
    wait_until(lambda: "1.00 d: CRITICAL beside it" in lines(hook))
    outlet.event(alarm("later"))
    wait_until(lambda: "1.00 d: CRITICAL later" in lines(hook))
    assert hook.taken[0]["title"] == "Algae: CRITICAL message refused"
    assert reports[-1] == "service 1 (JSON) refuses the text of the event at 1.00 d; it is only in the log"


def test_closing_sends_what_is_left_and_only_what_was_asked_for(hooks, opened, monkeypatch):
    monkeypatch.setattr(notify, "SPACING_S", 3600.0)
    monkeypatch.setattr(notify, "CLOSING_S", 60.0)
    outlet = opened(NOTIFY + 'least_severity = "critical"')
    outlet.event(alarm("grave"))
    wait_until(lambda: hooks[0].taken)
    for event in (
        alarm("mild", "warning", key="other"),
        alarm("over: mild", "info", "cleared", "other"),
        alarm("a note", "critical", "note"),
        alarm("over: grave", "info", "cleared"),
        alarm("faulted: disk", kind="state"),
    ):
        outlet.event(event)
    outlet.close()
    assert lines(hooks[0]) == [
        "1.00 d: CRITICAL grave",
        "1.00 d: over: grave",
        "1.00 d: CRITICAL faulted: disk",
    ]


def test_the_heartbeat_needs_a_working_controller_and_is_retried(hooks, opened, reports):
    hook, outlet = hooks[0], opened(HEARTBEAT + 'heartbeat_every = "1 h"')
    outlet.status(make_status(state="faulted"))
    outlet.close()
    assert hook.attempts == 0
    hook.status = 500
    wait_until(lambda: outlet.status(make_status()) or hook.attempts >= 2)
    hook.status = 200
    wait_until(lambda: outlet.status(make_status()) or len(reports) == 2)
    outlet.status(make_status())
    outlet.close()
    assert hook.taken == [f"/{SECRET}"]
    assert reports == ["the heartbeat fails (HTTP status 500)", "the heartbeat gets through again"]


@pytest.mark.parametrize(
    "section",
    [
        f'[notify]\nurls_env = "json://host/{SECRET}"',
        f'[notify]\nurls_env = ["json://host/{SECRET}"]',
        f'[notify]\nurls = "json://host/{SECRET}"',
        f'[mqtt]\nurl = "mqtts://me:{SECRET}@host"',
        f'[mqtt]\nurl = "mqtts://host?password={SECRET}"',
        f'[mqtt]\nurl = "mqtts://host"\npassword = "{SECRET}"',
        f'[mqtt]\nurl = "mqtts://host"\nusername_env = "U"\npassword_env = "{SECRET}"',
    ],
)
def test_a_secret_in_the_file_is_refused_and_not_repeated(section):
    with pytest.raises(InputError, match=r"e\.toml:\d+: (notify|mqtt)\.") as refusal:
        parse_experiment(text_with(section), Path("e.toml"))
    assert SECRET not in str(refusal.value)


def test_what_cannot_be_set_up_stops_a_real_run_and_only_warns_an_emulated_one(monkeypatch, reports):
    monkeypatch.delenv("HIL_NOTIFY", raising=False)
    with pytest.raises(InputError, match="HIL_NOTIFY is not set"):
        outlets_for(NOTIFY, reports)
    monkeypatch.setenv("HIL_NOTIFY", f"nonsense://{SECRET}")
    assert outlets_for(NOTIFY, reports, emulate=True) == []
    assert "address 1 in HIL_NOTIFY" in reports[0]
    assert SECRET not in reports[0]
    monkeypatch.setitem(sys.modules, "apprise", None)
    with pytest.raises(HilError, match=r"pip install .*\[notify\]"):
        outlets_for(NOTIFY, reports)


def test_the_test_command_says_which_services_work(hil, hooks):
    assert hil("notify", "droop-chemostat").status == 2
    Path("e.toml").write_text(text_with(NOTIFY + 'heartbeat_env = "HIL_HEARTBEAT"'))
    assert hil("notify", "e.toml").out == "service 1 (JSON): sent\nservice 2 (JSON): sent\nheartbeat: sent\n"
    hooks[1].status = 401
    result = hil("notify", "e.toml")
    assert result.status == 1
    assert "service 2 (JSON): FAILED" in result.out


def test_a_whole_run_tells_of_its_start_and_end_and_keeps_no_secret(hil, hooks):
    hooks[1].status = 500
    Path("e.toml").write_text(CHEMOSTAT + NOTIFY + 'heartbeat_env = "HIL_HEARTBEAT"')
    result = hil("run", "e.toml", "--emulate", "--speed=max", "--out=run", "--no-ui")
    assert result.status == 0
    told = "\n".join(message["message"] for message in hooks[0].taken if isinstance(message, dict))
    assert "running" in told
    assert "stopped" in told
    assert SECRET not in result.out + result.err
    assert not [
        path for path in Path("run").rglob("*") if path.is_file() and SECRET.encode() in path.read_bytes()
    ]
