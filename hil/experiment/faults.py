"""The faults that the emulator can inject. Light to import, as the monitor offers them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from hil.experiment.quirks import QUIRKS

Target = Literal["bus", "device", "bus or device", "pump", "sensor", "parameter", "vessel", "anything"]
REQUIRED = "required"


@dataclass(frozen=True)
class FaultKind:
    """`details` are the keys that it takes, with their defaults.

    Without a duration, an "event" happens once, a fault of "frames" strikes one frame, and a "state"
    lasts until it is mended.
    """

    description: str
    target: Target
    lasts: Literal["event", "frames", "state"] = "state"
    details: Mapping[str, Any] = field(default_factory=dict)


def _of_frames(description: str, **details: Any) -> FaultKind:
    return FaultKind(description, "bus or device", "frames", {"count": None, "share": None, **details})


FAULTS = {
    "echo": FaultKind("the adapter hears its own requests", "bus"),
    "late-reply": _of_frames("a reply comes after its time-out", delay_s=None),
    "lost-ack": _of_frames("a dose starts, but its acknowledgement is lost"),
    "lost-reply": _of_frames("the device acts, but its reply is lost"),
    "lost-request": _of_frames("a request never reaches the device"),
    "corrupt-reply": _of_frames("one bit of a reply is flipped"),
    "corrupt-request": _of_frames("a request arrives unreadable"),
    "cut-reply": _of_frames("a reply breaks off"),
    "split-reply": _of_frames("a reply arrives in pieces"),
    "noise": _of_frames("stray bytes come before a reply"),
    "babble": _of_frames("6000 bytes of rubbish come in place of a reply"),
    "flaky": FaultKind(
        "a share of all frames is lost, late or corrupt", "bus or device", details={"share": 0.05}
    ),
    "silent": FaultKind("nothing is heard or answered, and pumps run on", "bus or device"),
    "unplug": FaultKind("the adapter is pulled out, and comes back under another name", "bus"),
    "swap": FaultKind("two adapters change places", "bus", details={"with": REQUIRED}),
    "port-taken": FaultKind("another program seizes the port", "bus"),
    **{name: FaultKind(text, target, details=keys) for name, (text, target, keys) in QUIRKS.items()},
    "reboot": FaultKind("the device loses power for a moment", "device", "event"),
    "power-off": FaultKind("the device has no power: it is silent and at rest, then restarts", "device"),
    "replace": FaultKind("another device of the same kind takes its place", "device", "event"),
    "stall": FaultKind("the motor stalls", "pump", "event"),
    "jammed": FaultKind("the motor stalls in every dose", "pump"),
    "stop-key": FaultKind("someone presses the pump's stop key", "pump", "event"),
    "blocked": FaultKind("the line is blocked: the pump turns and nothing flows", "pump"),
    "wear": FaultKind("worn tubing delivers less", "pump", details={"loss": 0.3}),
    "bottle-dry": FaultKind("the feed bottle is suddenly empty", "pump", "event"),
    "refill": FaultKind(
        "the pump is given a fresh bottle", "pump", "event", {"volume_ml": None, "takes_s": None}
    ),
    "withdraw": FaultKind("culture is drawn from the vessel", "vessel", "event", {"volume_ml": 10.0}),
    "frozen": FaultKind("the reading stays exactly the same", "sensor"),
    "spikes": FaultKind("bubbles multiply some readings", "sensor", details={"share": 0.2, "factor": 3.0}),
    "dropout": FaultKind(
        "the probe cannot measure: -999, NaN or a broken loop", "sensor", details={"share": 1}
    ),
    "zero": FaultKind("the reading is zero, and looks good", "sensor", details={"share": 1}),
    "offset": FaultKind("the reading is shifted", "sensor", details={"by": 1.0}),
    "drift": FaultKind("the reading creeps away", "sensor", details={"per_h": 0.1, "factor_per_h": None}),
    "parameter": FaultKind("a true parameter changes", "parameter", details={"factor": 2.0, "value": None}),
    "mend": FaultKind("every fault of the target ends", "anything", "event"),
}
