"""Real drivers joined to an emulated plant on an emulated PC, where waiting costs no real time."""

from contextlib import contextmanager

import drivers
from drivers.registry import create_instrument
from hil.emulation.pc import EmulatedPc
from hil.emulation.rig import Rig
from tests.hil.emulation.benches import lone

FEED = {"pumps": {"feed": {"source": "it.1", "calibration": 1}}}


@contextmanager
def emulated(loaded, *, connect=True, trace=None):
    """Gives the rig, with its `.pc`, the drivers as `.devices` and `.buses`, and `.wait(seconds)`."""
    rig, file = Rig(loaded, seed=1), loaded.file
    with EmulatedPc(rig) as pc:
        rig.pc, rig.wait = pc, lambda seconds: (pc.sleep(seconds), pc.catch_up())
        rig.buses = {
            name: drivers.Bus(**bus.model_dump(), host=pc, trace=trace) for name, bus in file.buses.items()
        }
        rig.devices = {
            name: create_instrument(each.driver, rig.buses[each.bus], each.settings)
            for name, each in file.devices.items()
        }
        for device in rig.devices.values() if connect else ():
            device.connect()
        yield rig


@contextmanager
def pump_rig(driver, **settings):
    """Gives the rig and its pump "feed"."""
    with emulated(lone(driver, tables=FEED, **settings)) as rig:
        yield rig, rig.devices["it"].pumps["1"]
