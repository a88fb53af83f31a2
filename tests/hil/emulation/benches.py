"""Real drivers joined to an emulated plant through real ports."""

from contextlib import ExitStack, contextmanager
from pathlib import Path

import tomlkit

from hil.emulation.rig import Rig
from hil.emulation.standalone import SAMPLE_SETTINGS
from hil.experiment.load import parse_experiment
from hil.experiment.wiring import assemble

QUICK = {"timeout": "0.08 s", "max_delay": "0.16 s", "baud": 115200}


def experiment(**tables):
    return parse_experiment(tomlkit.dumps({"vessel": {"volume": "1 L"}, **tables}), Path("test.toml"))


@contextmanager
def connected(loaded, *, connect=True, **options):
    """Gives the rig, with the drivers as its `.devices` and `.buses`."""
    with Rig(loaded, **{"seed": 1, **options}) as rig, ExitStack() as stack:
        bench = assemble(loaded.file, rig.ports)
        rig.devices, rig.buses = bench.devices, bench.buses
        for bus in bench.buses.values():
            stack.enter_context(bus)
        for device in bench.devices.values() if connect else ():
            device.connect()
        yield rig


def usual_port(driver):
    return "opc.tcp://controller" if driver == "opc-ua" else "COM1"


def lone(driver, *, port=None, bus=None, tables=None, **settings):
    """An experiment with one device, "it", on the bus "line"."""
    port = port or usual_port(driver)
    device = {"driver": driver, "bus": "line", **SAMPLE_SETTINGS.get(driver, {}), **settings}
    device = {key: value for key, value in device.items() if value is not None}
    return experiment(buses={"line": {"port": port, **(bus or {})}}, devices={"it": device}, **(tables or {}))


@contextmanager
def pump_rig(driver, *, bus=QUICK, **settings):
    """Gives the rig and its pump "feed"."""
    with connected(lone(driver, bus=bus, tables={"pumps": {"feed": {"source": "it.1"}}}, **settings)) as rig:
        yield rig, rig.devices["it"].pumps["1"]
