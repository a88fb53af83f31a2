import ctypes
import os
import sys
import tempfile
from dataclasses import dataclass
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

# The tests start many processes, each of which would otherwise compile all of the source again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

IS_WINE = sys.platform == "win32" and hasattr(ctypes.WinDLL("ntdll"), "wine_get_version")
if IS_WINE:  # Wine 8 lacks a function that pyserial's list needs, so there the PC has no ports
    sys.modules["serial.tools.list_ports"] = SimpleNamespace(comports=list)


def pytest_runtest_setup(item):
    if sys.platform == "win32" and (mark := item.get_closest_marker("posix")):
        pytest.skip(f"Windows has no {mark.args[0]}")
    if IS_WINE and (mark := item.get_closest_marker("not_wine")):
        pytest.skip(f"under Wine, {mark.args[0]}")


def pytest_configure(config):
    config.addinivalue_line("markers", "posix(what): skipped on Windows, which has no such thing")
    config.addinivalue_line("markers", "not_wine(why): skipped under Wine, where that differs from Windows")


@pytest.fixture(scope="session", autouse=True)
def own_bench_service():
    """Tests never meet the service of this PC's real runs. Theirs ends with its folder."""
    with tempfile.TemporaryDirectory(prefix="hil-", ignore_cleanup_errors=True) as folder:
        os.environ["HIL_BENCH"] = folder
        yield


@dataclass
class Result:
    status: int
    out: str
    err: str


@pytest.fixture
def hil(capsys, tmp_path, monkeypatch):
    """Runs the command line in this process, in an empty folder."""
    from hil.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        return Result(ending.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def real_data():
    """Published fermentations, which are not ours to ship."""
    from benchmarks.real.real_data import FOLDER

    if not FOLDER.is_dir():
        pytest.skip("the published fermentations are absent; set HIL_DATA to their folder")
    return FOLDER
