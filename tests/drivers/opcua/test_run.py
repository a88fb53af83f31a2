"""The whole product on top of a controller: a dilution profile goes in, and estimates come out."""

import sqlite3
import subprocess
import sys
import time
from contextlib import closing, suppress

import pytest

EXPERIMENT = """
vessel = {{ volume = "1 L" }}
timing = {{ cycle = "1 s", estimate_every = "1 s" }}
model = {{ use = "optical-density", initial = {{ OD = [1, 10] }} }}
observers.ekf = {{}}
buses.controller = {{ port = "{url}", timeout = "30 s" }}
sensors.OD = {{ source = "unit.od", noise = {{ floor = 0.01 }} }}
pumps = {{ feed = {{ source = "unit.a" }}, harvest = {{ source = "unit.b" }} }}
profile = [{{ hold = "0.3 /h", for = "5 s" }}, {{ hold = "0.12 /h" }}]

[devices.unit]
driver = "opc-ua"
bus = "controller"
allow_writes = true
channels.od = {{ node = "ns=2;s=Unit1.OD" }}
pumps.a = {{ node = "ns=2;s=Unit1.Feed.SP", unit = "mL/h", max_rate_ml_min = 20 }}
pumps.b = {{ node = "ns=2;s=Unit1.Harvest.SP", unit = "mL/h", max_rate_ml_min = 20 }}
"""


def estimates(folder):
    with suppress(sqlite3.OperationalError), closing(sqlite3.connect(folder / "log.sqlite")) as log:
        return log.execute("SELECT * FROM estimates").fetchall()
    return []


def rates_ml_h(controller, pump):
    return [each["value"] for each in controller()["writes"] if each["node"].endswith(f" {pump}.SP")]


def test_a_run_holds_a_dilution_profile_and_gets_estimates(controller, hil, tmp_path):
    def has_held(rate):
        return all(
            pytest.approx(rate, rel=0.05) in rates_ml_h(controller, pump) for pump in ("Feed", "Harvest")
        )

    (tmp_path / "e.toml").write_text(EXPERIMENT.format(url=controller.url))
    command = [sys.executable, "-m", "hil", "run", "e.toml", "--no-ui", "--out", "run"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as run:
        try:
            while run.poll() is None and not (has_held(120) and estimates(tmp_path / "run")):
                time.sleep(0.3)
        finally:
            stopped = hil("stop", "run")
    assert (stopped.status, has_held(300), has_held(120)) == (0, True, True)
    assert [controller.value(f"{pump}.SP") for pump in ("Feed", "Harvest")] == [0, 0]
    assert estimates(tmp_path / "run")


def test_a_scan_prints_lines_that_make_a_working_file_and_the_login_reaches_the_service(
    controller, hil, tmp_path, monkeypatch
):
    monkeypatch.setenv("HIL_OPCUA_USERNAME", "ada")
    monkeypatch.setenv("HIL_OPCUA_PASSWORD", "made-up")
    scanned = hil("scan", controller.url, "--timeout", "30 s").out
    assert (
        'channels.Unit1-Feed-SP = { node = "nsu=urn:test:bench;s=Unit1.Feed.SP" }  # 0, writable' in scanned
    )
    assert ("Batch" in scanned, "made-up" in scanned, "# certificate = " in scanned) == (False, False, True)
    (tmp_path / "e.toml").write_text('sensors.pH = { source = "controller.Unit1-pH" }\n' + scanned)
    monkeypatch.setenv("HIL_OPCUA_PASSWORD", "another")
    assert "refuses the login" in " ".join(hil("check", "e.toml").out.split())
    monkeypatch.setenv("HIL_OPCUA_PASSWORD", "made-up")
    checked = hil("check", "e.toml")
    assert (checked.status, "7.1" in checked.out, controller()["writes"]) == (0, True, [])


def test_a_scan_under_one_node_lists_that_node_or_says_that_there_is_none(controller, hil):
    def scan(under):
        return hil("scan", controller.url, "--timeout", "30 s", "--under", under)

    assert scan("ns=2;s=Unit1.pH").out.endswith('channels.Unit1-pH = { node = "ns=2;s=Unit1.pH" }  # 7.1\n')
    absent = scan("ns=2;s=Unit9")
    assert (absent.status, "has no node" in absent.err) == (2, True)
