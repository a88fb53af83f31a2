"""Any sequence of commands, faults and restarts, judged on the emulator's true state."""

import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from hil.errors import HilError
from tests.hil.control.harness import stepped

MAX_VOLUME_ML, MAX_DOSE_ML, MAX_RATE_PER_H = 1060, 25, 1.8
BALANCE_SCATTER_ML = 0.15

LINE = {"timeout": "0.1 s", "max_delay": "0.1 s"}
DRIVE = {"rate": {"register": 0, "scale": 0.01}, "run": {"register": 1}, "max_rate_ml_min": 100}
WEIGHT = {"register": 0, "type": "float32", "unit": "g"}
BENCH = {
    "vessel": {"max_volume": f"{MAX_VOLUME_ML} mL", "min_volume": "900 mL", "sensor": "W"},
    "safety": {"max_dose": f"{MAX_DOSE_ML} mL", "max_rate": f"{MAX_RATE_PER_H} /h"},
    "buses": {"usb": LINE, "far": {"port": "COM2", **LINE}, "scales": {"port": "COM3", **LINE}},
    "devices": {
        "drive": {"driver": "modbus", "bus": "far", "pumps": {"1": DRIVE}},
        "balance": {"driver": "modbus", "bus": "scales", "channels": {"weight": WEIGHT}},
    },
    "sensors": {"W": {"source": "balance.weight"}},
    "pumps": {"harvest": {"source": "drive.1"}},
}
DEVICE_OF = {"feed": "pump", "harvest": "drive"}
FAULTS = [
    *(
        (fault, device)
        for fault in ("lost-ack", "lost-request", "corrupt-reply", "reboot")
        for device in ("pump", "drive")
    ),
    *(("silent", device) for device in ("pump", "drive", "balance")),
    *((fault, pump) for fault in ("blocked", "wear", "stall", "stop-key") for pump in DEVICE_OF),
    ("dropout", "W"),
]


class Operation(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.stack = ExitStack()

    @initialize(harvest=st.sampled_from(["matched", "dip-tube"]), rate=st.sampled_from([0.01, 0.6, 1.4]))
    def begin(self, harvest, rate):
        folder = Path(self.stack.enter_context(tempfile.TemporaryDirectory()))
        choices = {"vessel": {"harvest": harvest}, "profile": [{"hold": f"{rate} /h"}]}
        self.run = self.stack.enter_context(stepped(folder, BENCH, choices))
        self.run.step()

    @rule(cycles=st.integers(1, 6), and_s=st.sampled_from([0, 20]))
    def let_time_pass(self, cycles, and_s):
        self.run.step(cycles)
        self.run.wait(and_s)

    @rule(name=st.sampled_from(["pause", "resume", "acknowledge"]))
    def command(self, name):
        with suppress(HilError):
            self.run.order(name)

    @rule(per_h=st.sampled_from([0, 0.3, 1.7, 100]))
    def override(self, per_h):
        with suppress(HilError):
            self.run.order("set", rate_per_s=per_h / 3600)

    @rule(fault=st.sampled_from(FAULTS), lasts_s=st.sampled_from([50, 200, 2000]))
    def inject(self, fault, lasts_s):
        self.run.rig.inject(*fault, None if fault[0].startswith(("lost", "corrupt")) else lasts_s)

    @rule()
    def crash_and_resume(self):
        self.run.restart()

    @invariant()
    def the_vessel_never_overflows(self):
        assert self.run.rig.report()["greatest_volume_ml"] <= MAX_VOLUME_ML + BALANCE_SCATTER_ML

    @invariant()
    def no_pump_runs_outside_a_running_state_unless_the_operator_is_told(self):
        if self.run.state.mode != "running":
            self.run.wait(1.5)
            assert set(self.run.rig.running()) <= self.run.state.unsafe.keys()

    @invariant()
    def no_dose_exceeds_a_limit_or_is_given_twice(self):
        doses = self.run.rig.doses()["feed"]
        assert all(dose["asked_ml"] <= MAX_DOSE_ML for dose in doses)
        assert all(dose["asked_ml"] <= MAX_RATE_PER_H * MAX_VOLUME_ML / 60 for dose in doses)
        assert len({dose["start_s"] for dose in doses}) == len(doses)

    def teardown(self):
        self.stack.close()
