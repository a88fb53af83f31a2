import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import minimalmodbus
import pytest
import serial

from hil.emulation.rig import Rig
from hil.experiment.load import load_experiment
from hil.experiment.wiring import assemble
from tests.hil.emulation.benches import connected, lone


@contextmanager
def emulator(folder, *arguments):
    command = [sys.executable, "-m", "hil", "emulate", *arguments]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().strip()
        finally:
            process.send_signal(signal.SIGTERM)
        assert process.wait() == 0


@pytest.mark.posix("pseudo-terminals")
def test_one_device_prints_its_port_first(tmp_path):
    import termios

    with emulator(tmp_path, "--device", "hamilton-dencytee") as port:
        probe = minimalmodbus.Instrument(port, 1, close_port_after_each_call=True)
        probe.serial.timeout = 20
        assert probe.read_registers(2409, 10)[:4] == [4, 0, 0, 0x41C8]
        for _ in range(2):  # a client with parity can come back, even if it said nothing
            with serial.Serial(port, 1200, parity="E") as idle:
                while termios.tcgetattr(idle.fd)[5] == termios.B1200:
                    time.sleep(0.01)
    assert port.startswith("/dev/")


@pytest.mark.posix("pseudo-terminals")
def test_the_written_copy_reaches_the_emulator_and_the_truth_follows(tmp_path):
    with emulator(tmp_path, "droop-chemostat", "--speed", "600", "--truth", "truth.json"):
        bench = assemble(load_experiment(tmp_path / "droop-chemostat.emulated.toml").file)
        with bench.buses["usb"]:
            bench.devices["pump"].connect()
            pump = bench.devices["pump"].pumps["1"]
            pump.start(pump.plan(2, 60))
        while (
            not (truth := json.loads((tmp_path / "truth.json").read_text()))["doses"]["feed"]
            or truth["running"]
        ):
            time.sleep(0.02)
    assert truth["totals_ml"] == pytest.approx({"feed": 2, "harvest": 0})
    assert not Path(truth["ports"]["usb"]).parent.exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "either an experiment or --device"),
        (("--device", "modbuss"), 'did you mean "modbus"'),
        (("droop-chemostat", "--speed", "max"), "real clock"),
        (("droop-chemostat", "--out", "mine.txt"), "did not write it"),
        (("droop-chemostat", "--truth", "mine.txt"), "did not write it"),
    ],
)
def test_bad_arguments_are_refused_and_nothing_is_overwritten(hil, arguments, message):
    Path("mine.txt").write_text("precious")
    result = hil("emulate", *arguments)
    assert (result.status, Path("mine.txt").read_text()) == (2, "precious")
    assert message in result.err


@pytest.mark.parametrize(
    ("driver", "half"), [("hamilton-dencytee", b"\1\x10\0\0\0\x64\xc8"), ("ismatec-reglo-icc", b"1f20")]
)
@pytest.mark.posix("pseudo-terminals")
def test_it_survives_a_client_that_died_in_mid_frame(driver, half):
    with connected(lone(driver, bus={"timeout": "0.1 s"}), connect=False) as rig:
        terminal = os.open(rig.ports["line"], os.O_RDWR | os.O_NOCTTY)
        os.write(terminal, half)
        os.close(terminal)
        assert rig.devices["it"].connect().serial_number


def test_it_listens_at_the_files_own_loopback_port():
    with Rig(lone("modbus", port="tcp://plc"), seed=0) as first:
        port = first.ports["line"]
    with connected(lone("modbus", port=port), keep_ports=True, connect=False) as rig:
        with socket.create_connection(("127.0.0.1", int(rig.ports["line"].rpartition(":")[2]))) as client:
            client.sendall(b"\0\1\0\0\0")
        assert rig.ports["line"] == port
        assert rig.devices["it"].read(["value"])["value"].value == 20
