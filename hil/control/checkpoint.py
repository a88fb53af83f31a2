"""The controller's state as plain data, and how one that an earlier release saved is brought up to date."""

from functools import cache
from typing import Any

from pydantic import TypeAdapter, ValidationError

from hil.control.profile.runner import feedback_of_version_1
from hil.control.setup import Setup
from hil.control.state import ControlState
from hil.errors import HilError, InputError


@cache
def _adapter() -> TypeAdapter[ControlState]:
    return TypeAdapter(ControlState)


def dump(state: ControlState) -> dict[str, Any]:
    data: dict[str, Any] = _adapter().dump_python(state, warnings=False)
    return data


def load(setup: Setup, checkpoint: dict[str, Any]) -> ControlState:
    """`setup` is that of the experiment which was running when it was saved."""
    data = checkpoint.get("control") or _from_version_1(checkpoint)
    if data["version"] > ControlState.version:
        raise InputError(
            f"the run was saved by a later hil, with a state of version {data['version']}; upgrade it"
        )
    try:
        return setup.fit(_adapter().validate_python(data))
    except ValidationError as error:
        raise HilError(f"the run's saved state is damaged: {error.errors()[0]['loc']}") from None


def _from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    position, stock, level = old["position"], old["stock"], old["gauges"]["level"]
    sensor = None
    if level["trusted_ml"] is not None:
        reading_ml = stock["volume_ml"]
        sensor = {"zero_ml": level["zero_ml"], "reading_ml": reading_ml, "anchor_ml": reading_ml}
        sensor["slack_ml"] = abs(level["trusted_ml"] - stock["withdrawn_ml"] - reading_ml) + level["moved_ml"]
    bottles = {
        name: {"left_ml": left_ml, "used_ml": stock["usage"][name][0], "over_s": stock["usage"][name][1]}
        for name, left_ml in stock["left_ml"].items()
    }
    for name, scale in old["gauges"]["scales"].items():
        bottles[name]["scale"] = {
            "zero_ml": scale["zero_ml"],
            "left_ml": stock["left_ml"][name],
            "ratio": scale["ratio"],
        }
    return {
        "version": 2,
        **{key: position[key] for key in ("cycle", "time_s", "paused_by_operator")},
        "timetable": {key: position[key] for key in ("planned_until_s", "last_sample")},
        "feed": {key: position[key] for key in ("requested_per_s", "delivered_per_s", "set_points")}
        | {"began_s": position["time_s"], "step": old["profile"]["progress"]["index"] + 1},
        "volume": {key: stock[key] for key in ("level_ml", "withdrawn_ml")}
        | {"pumped_ml": stock["volume_ml"], "sensor": sensor, "bottles": bottles},
        "profile": old["profile"] | {"feedback": feedback_of_version_1(old["profile"]["loops"])},
        "sensors": {name: each | {"watched_s": each["good_s"]} for name, each in old["sensors"].items()},
        "devices": {name: {"identity": identity} for name, identity in old["identities"].items()},
        "pumps": {name: _pump_from_version_1(old["dosing"], name) for name in old["dosing"]["accounts"]},
        "limits": old["limits"],
        "alarms": old["alarms"],
    }


def _pump_from_version_1(dosing: dict[str, Any], name: str) -> dict[str, Any]:
    account = dosing["accounts"][name]
    pump = {key: account[key] for key in ("total_ml", "carried_ml", "doubt_ml")}
    pump |= {"entered_ml": dosing["settled_ml"][name], "correction": dosing["corrections"][name]}
    if dose := account["dose"]:
        pump["dose"] = {"record": dose, "endless": account["endless"], "counted_ml": account["booked_ml"]}
        pump["dose"]["seen_s"] = dose["time_s"]
    if name in dosing["intended"]:
        record, endless, _ = dosing["intended"][name]
        pump["intent"] = {"record": record, "factor": 1.0, "bolus_ml": 0.0, "order": None, "endless": endless}
    return pump
