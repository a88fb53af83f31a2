"""Four turbidostats, as four runs, on two Reglo ICCs and one RS-485 line, in real time against `hil emulate`.

Each in turn is stopped and calibrated, or killed, and then resumed, while the others must miss no dose.
"""

import sqlite3
import statistics
import subprocess
import tempfile
import time
from contextlib import closing
from pathlib import Path

from benchmarks.realtime.lab import HIL, Lab, wait_for
from hil.record.directory import RunDirectory

CYCLE_S = 4
VIALS = (1, 2, 3, 4)


def vial(number: int, cycle_s: float = CYCLE_S) -> str:
    """Feedback is kept above a least rate, so that every cycle has a dose."""
    first = 1 + 2 * ((number - 1) % 2)
    return f"""
vessel = {{ volume = "100 mL" }}
timing = {{ cycle = "{cycle_s} s" }}
model = {{ use = "optical-density" }}
buses = {{ rs485 = {{ port = "COM3" }}, usb = {{ port = "COM{4 + (number - 1) // 2}" }} }}
devices.probe = {{ driver = "hamilton-dencytee", bus = "rs485", address = {number} }}
devices.pump = {{ driver = "ismatec-reglo-icc", bus = "usb" }}
sensors.OD = {{ source = "probe.cell_density", noise = {{ relative = 0.005 }} }}
pumps = {{ feed = {{ source = "pump.{first}" }}, harvest = {{ source = "pump.{first + 1}" }} }}
profile = [{{ turbidostat = {{ variable = "OD", set_point = 0.5, min_rate = "0.3 /h", max_rate = "2 /h" }} }}]
emulator = {{ initial = {{ OD = 0.5 }}, parameters = {{ mu = 0.6 }} }}
"""


class SharedLab(Lab):
    def __enter__(self) -> "SharedLab":
        for number in VIALS:
            (self.folder / f"vial-{number}.toml").write_text(vial(number))
        self.emulator = self.start("emulate", *(f"vial-{n}.toml" for n in VIALS), "--truth", "truth.json")
        wait_for((self.folder / f"vial-{VIALS[-1]}.emulated.toml").exists)
        return self

    def dosing(self, number: int, *arguments: str) -> "subprocess.Popen[bytes]":
        self.run = RunDirectory(self.folder / f"run-{number}")
        return self.control(*arguments or ("run", f"vial-{number}.emulated.toml", f"--out=run-{number}"))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, SharedLab(Path(folder)) as lab:
        controllers = {number: lab.dosing(number) for number in VIALS}
        disturbed: dict[int, list[tuple[float, float]]] = {number: [] for number in VIALS}
        refusal = lab.command("run", "vial-1.emulated.toml", "--out=second", "--no-ui")
        print(f"A second claim exits with {refusal.returncode}: {refusal.stderr.splitlines()[0]}")
        lab.command("check", "vial-2.emulated.toml").check_returncode()
        port = (lab.folder / "vial-1.emulated.toml").read_text().split('port = "')[1].split('"')[0]
        found = lab.command("scan", port, "--addresses=1-6").stdout.count('hamilton-dencytee"')
        print(f"`hil check` passes beside the runs, and `hil scan` finds {found} probes")
        for number in VIALS:
            began = time.time()
            if number % 2:
                lab.command("stop", f"run-{number}").check_returncode()
                doses = ["--volume=0.1 mL", "--rate=3 mL/min", "--repeats=1"]
                command = [*HIL, "calibrate", f"vial-{number}.emulated.toml", "feed", *doses]
                subprocess.run(
                    command,
                    cwd=folder,
                    env=lab.environment,
                    input=b"\n0.1\n",
                    check=True,
                    capture_output=True,
                )
            else:
                controllers[number].kill()
            controllers[number].wait()
            time.sleep(CYCLE_S)
            controllers[number] = lab.dosing(number, "resume", f"run-{number}")
            disturbed[number].append((began - CYCLE_S, time.time()))
        time.sleep(2 * CYCLE_S)
        ended, truth = time.time() - CYCLE_S, lab.truth()["vessels"]
        missed = cycles = 0
        late_ms = []
        for number in VIALS:
            with closing(sqlite3.connect(lab.folder / f"run-{number}/log.sqlite")) as log:
                rows = log.execute("SELECT cycle, utc, late_s FROM cycles WHERE utc < ?", [ended]).fetchall()
                given = log.execute(
                    "SELECT cycle FROM doses WHERE outcome = 'confirmed' GROUP BY 1 HAVING count(*) = 2"
                )
                dosed = {cycle for (cycle,) in given}
                gaps = log.execute(
                    "SELECT count(*) FROM events WHERE message LIKE 'cycles were missed%'"
                ).fetchone()[0]
            calm = [row for row in rows if not any(a <= row[1] <= b for a, b in disturbed[number])]
            cycles, missed = cycles + len(calm), missed + gaps + sum(row[0] not in dosed for row in calm)
            late_ms += [1000 * row[2] for row in calm]
            assert len(truth[f"vial-{number}"]["doses"]["feed"]) >= len(dosed) - 1
    print(
        f"{missed} of {cycles} cycles of undisturbed runs missed a dose; "
        f"median {statistics.median(late_ms):.1f} ms late"
    )
    raise SystemExit(bool(missed))


if __name__ == "__main__":
    main()
