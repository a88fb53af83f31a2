"""All that the controller remembers, as one typed and versioned value. It is saved with every commit."""

from dataclasses import dataclass, field
from typing import Literal

from hil.control.actions import ActionState
from hil.control.alarms import Alarms, Condition
from hil.control.interlocks.limits import Beyond
from hil.control.loops.regulator import LoopState
from hil.control.measurements import SensorState
from hil.control.profile.progress import ProfileState
from hil.control.volume.balance import VolumeBalance
from hil.control.volume.totaliser import Totaliser
from hil.experiment.levels import Value
from hil.record.status import State

FEED = "feed."
"""The feed's loop, whose period is the cycle. No loop of a file can have this name."""


@dataclass
class Timetable:
    """A loop's turn n is due at origin + n x its period, so lateness never adds up."""

    origin_s: float | None = None  # none until the first cycle
    turns: dict[str, int] = field(default_factory=dict)  # the next of each loop
    due: list[str] = field(default_factory=list)  # the loops whose turn this cycle is
    planned_until_s: float = 0.0  # the end of the feed's last cycle, or of a gap that the profile was told of
    last_sample: int = -1  # counted in `estimate_every`
    is_sampled: bool = False  # whether the observers get this cycle's readings
    warm_until_s: float = 0.0  # after an outage, loops hold for their inputs until then


@dataclass
class FeedState:
    requested_per_s: float = 0.0
    delivered_per_s: float = 0.0
    set_points: dict[str, float] = field(default_factory=dict)
    step: int = 1
    began_s: float = 0.0  # its last cycle, and what all pumps have moved and the volume has been since
    moved_ml: dict[str, float] = field(default_factory=dict)
    began_ml: float | None = None
    inputs: dict[str, float] = field(default_factory=dict)  # of the model, over that cycle
    needed: list[str] = field(default_factory=list)  # the pumps that it has a use for
    held_back: str = ""  # by the limiter
    conditions: tuple[Condition, ...] = ()
    settings: dict[str, float | str] = field(default_factory=dict)  # that the present step has made
    taken_over: tuple[str, ...] = ()  # those that an action has made since the step began


@dataclass
class DeviceState:
    identity: str = ""
    has_reported: bool = False  # to this controller
    down_since_s: float | None = None
    detail: str = ""  # the last error
    requests: int = 0
    errors: int = 0
    latency_s: float = 0.0


@dataclass
class OutputState:
    planned: Value | None = None  # by the file, a step or an action
    manual: Value | None = None
    sent: Value | None = None
    lasting: float | None = None  # as sent with it
    source: str = ""  # who had the say
    is_confirmed: bool = True
    error: str = ""
    error_since_s: float = 0.0


@dataclass
class ControlState:
    volume: VolumeBalance
    version: Literal[2] = 2
    mode: State = "idle"
    cause: str = "starting"
    finished: bool = False
    paused_by_operator: bool = False
    interlock: Condition | None = None  # the one whose action is in force on the feed
    holds: dict[str, str] = field(default_factory=dict)  # other outputs that an interlock holds, and its key
    held_back: dict[str, str] = field(default_factory=dict)  # additives and samplers that the limiter cut
    service_error: str = ""
    is_retried: bool = False  # the operator has resumed since the vessel came to a limit
    cycle: int = -1
    time_s: float = 0.0
    timetable: Timetable = field(default_factory=Timetable)
    feed: FeedState = field(default_factory=FeedState)
    profile: ProfileState = field(default_factory=ProfileState)
    sensors: dict[str, SensorState] = field(default_factory=dict)
    devices: dict[str, DeviceState] = field(default_factory=dict)
    pumps: dict[str, Totaliser] = field(default_factory=dict)
    outputs: dict[str, OutputState] = field(default_factory=dict)
    loops: dict[str, LoopState] = field(default_factory=dict)
    actions: list[ActionState] = field(default_factory=list)
    limits: Beyond = field(default_factory=dict)
    alarms: Alarms = field(default_factory=Alarms)

    @property
    def unsafe(self) -> dict[str, str]:
        """The pumps and outputs that have not confirmed being switched off, and why."""
        levels = {
            name: each.error for name, each in self.outputs.items() if each.sent == "off" and each.error
        }
        return {name: pump.unstopped for name, pump in self.pumps.items() if pump.unstopped} | levels

    @property
    def is_stopping(self) -> bool:
        """Whether the bench has yet to say how a stop went."""
        pumps = any(pump.is_stopping and not pump.unstopped for pump in self.pumps.values())
        return pumps or any(not (each.is_confirmed or each.error) for each in self.outputs.values())
