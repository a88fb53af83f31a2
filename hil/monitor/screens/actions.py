"""What an operator can do to a run. Whatever may start a pump asks first; a stop asks nothing."""

import asyncio
import math
import re
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from rich.text import Text
from textual.app import App

from hil.errors import InputError, at_fault
from hil.monitor.reactors import View
from hil.monitor.screens import banner
from hil.monitor.screens.dialogs import Blank, Confirm, Form, Pick
from hil.monitor.screens.layout import Part, columns, muted, text
from hil.record import commands, wording
from hil.record.directory import RunDirectory
from hil.record.notes import add_note
from hil.run import saved
from hil.text import volume

if TYPE_CHECKING:
    from hil.experiment.steps import Pace

Result = TypeVar("Result")
_EVERY_ALARM = ""


async def in_thread(work: Callable[[], Result]) -> Result:
    """A thread for each job, so that a stop never queues behind commands that get no answer."""
    pool = ThreadPoolExecutor(1)
    try:
        return await asyncio.wrap_future(pool.submit(work))
    finally:
        pool.shutdown(wait=False)


def _quantity(kind: Literal["VOLUME", "DURATION"], typed: str) -> float:
    from hil import units

    with at_fault():
        return float(getattr(units, kind).parse(typed))


def _pace(typed: str) -> "Pace":
    from hil.experiment.steps import parse_pace

    with at_fault():
        return parse_pace(typed)


def _plain_number(typed: str) -> float:
    try:
        if math.isfinite(value := float(typed)):
            return value
    except ValueError:
        pass
    raise InputError(f'"{typed}" should be a plain number, such as 0.5')


def _targets(view: View, kind: str) -> list[str]:
    """What a kind of fault can befall. Loading the experiment to ask it would keep the operator waiting."""
    status, manifest = view.status, view.manifest
    names = {
        "bus": [device["bus"] for device in status["devices"].values()],
        "device": list(status["devices"]),
        "pump": list(status["pumps"]),
        "sensor": manifest["sensors"],
        "parameter": [symbol for symbol in manifest["variables"] if wording.is_parameter(symbol, manifest)],
        "vessel": ["vessel"],
    }
    return list(dict.fromkeys(n for key in names if kind == "anything" or key in kind for n in names[key]))


@dataclass(frozen=True)
class Actions:
    """Each public method is one key. It returns what to tell the operator, or None if they backed out."""

    app: App[None]
    run: RunDirectory
    view: View
    stopped_meanwhile: Callable[[], bool]

    async def stop(self) -> str:
        from hil.run import stop as emergency

        return "\n".join(await in_thread(partial(emergency.stop_run, self.run)))

    async def pause(self) -> str:
        return await self._send("pause")

    async def resume(self) -> str | None:
        from hil.run import launch

        status = self.view.status
        if status["finished"]:
            raise InputError("This run is finished.")
        if status["state"] == "running":
            raise InputError("This run is running already.")
        if not await self._agrees("Resume the run?"):
            return None
        if await in_thread(self.run.is_alive):
            return await self._send("resume")
        await in_thread(partial(launch.resume_detached, self.run))
        # Resuming lifts the latch, perhaps one that was set while the controller was starting.
        return await self.stop() if self.stopped_meanwhile() else "The run has resumed."

    async def override(self) -> str | None:
        self._need_controller()
        status = self.view.status
        options = {
            "rate": text("Set the feed rate"),
            "set_point": text("Move the set point of this step's feedback"),
            "skip": text("Skip this step", muted(f"  {status['profile']['label']}")),
            "release": text("Return to the profile"),
            "dose": text("Dose an additive, or draw a sample"),
        }
        options |= {
            f"loop {name}": text(f"The loop {name}", muted(f"  {loop['mode']}"))
            for name, loop in status.get("loops", {}).items()
        }
        options |= {
            f"output {name}": text(name, muted(f"  {wording.level(status, name)}"))
            for name in status.get("outputs", {})
        }
        match await self._pick("Override", options):
            case "rate":
                example = f"0.5 /{self.view.manifest['time_unit']}, or 7 mL/h"
                return await self._form("Override", self._set_rate, Blank("Dilution rate or flow", example))
            case "set_point":
                blank = Blank("Set point, in its variable's unit", "0.5")
                return await self._form("Override", self._move_set_point, blank)
            case "skip":
                return await self._ask_and_send("Skip the rest of this step?", "set", skip=True)
            case "release":
                return await self._ask_and_send("Return to the profile?", "set", release=True)
            case "dose":
                return await self._dose()
            case str(choice):
                return await self._set(*choice.split(" ", 1))
        return None

    async def _set_rate(self, typed: str) -> str | None:
        pace, manifest = await in_thread(partial(_pace, typed)), self.view.manifest
        if pace.is_flow:
            return await self._ask_and_send(
                f"Feed {volume(3600 * pace.per_s)}/h?", "set", flow_ml_s=pace.per_s
            )
        rate = wording.rate(pace.per_s * manifest["seconds_per_unit"], manifest)
        return await self._ask_and_send(f"Dilute at {rate}?", "set", rate_per_s=pace.per_s)

    async def _move_set_point(self, typed: str) -> str | None:
        value = _plain_number(typed)
        return await self._ask_and_send(f"Move the set point to {value:g}?", "set", set_point=value)

    async def _dose(self) -> str | None:
        roles = (await in_thread(self.run.experiment)).roles
        pumps = {name: text(name) for name, role in roles.items() if role in ("additive", "sampler")}
        if not pumps:
            raise InputError('No pump of this experiment has the role "additive" or "sampler".')
        if (name := await self._pick("Dose", pumps)) is None:
            return None

        async def send(typed: str) -> str | None:
            question = f"Have {name} pump {typed}?" if typed else f"Cancel what {name} still owes?"
            return await self._ask_and_send(question, "set", name=name, value=typed or None)

        return await self._form(name, send, Blank("Volume", "1 mL; empty: cancel what it owes"))

    async def _set(self, kind: str, name: str) -> str | None:
        async def send(typed: str) -> str | None:
            question = f"Set {name} to {typed}?" if typed else f"Release {name}?"
            return await self._ask_and_send(question, "set", name=name, value=typed or None)

        blank = (
            Blank("A set point, manual or auto", "empty: as the file says")
            if kind == "loop"
            else Blank("A value, on or off", "empty: release it")
        )
        return await self._form(name, send, blank)

    async def sample(self) -> str | None:
        def enter(results: str, at: str, withdrawn: str) -> str:
            from hil.analysis import lab

            return lab.enter_sample(self.run, split_results(results), at or None, withdrawn or None)

        variables = self.view.manifest["variables"]
        states = [symbol for symbol, variable in variables.items() if variable["kind"] == "state"]
        units = ", ".join(
            f"{s} in {unit}" for s in states[:4] if (unit := wording.unit_of(s, self.view.manifest))
        )
        return await self._form(
            "Lab sample",
            lambda *typed: in_thread(partial(enter, *typed)),
            Blank(f"Results: {units}" if units else "Results", " ".join(f"{s}=1.2" for s in states[:2])),
            Blank("When it was drawn", "now; or 14:30, 2 h ago, 3.5 d"),
            Blank("Volume withdrawn", "none; or 5 mL"),
        )

    async def note(self) -> str | None:
        return await self._form(
            "Note",
            lambda typed: in_thread(partial(add_note, self.run, typed)),
            Blank("For the log", "foam at the lid"),
        )

    async def refill(self) -> str | None:
        status = self.view.status
        if not status["pumps"]:
            raise InputError("This experiment has no pumps.")
        levels = {name: ", ".join(filter(None, wording.bottle(b))) for name, b in status["bottles"].items()}
        levels.setdefault("vessel", f"{volume(status['volume_ml'])}; correct its volume")
        rows: list[list[Part]] = [[name, muted(level)] for name, level in levels.items()]
        if (
            name := await self._pick("Bottle", dict(zip(levels, columns(rows, "<<", 2), strict=True)))
        ) is None:
            return None
        if name not in status["bottles"]:
            question, blank = "Does the vessel hold {}?", Blank("Volume in it now", "1.8 L")
        elif status["bottles"][name]["waste"]:
            question, blank = "Has {name} been emptied?", Blank("Room in it now", "as at the start; or 5 L")
        else:
            question, blank = (
                "Has {name} been refilled?",
                Blank("Volume in it now", "as at the start; or 5 L"),
            )

        async def mark(typed: str) -> str | None:
            is_given = typed or name not in status["bottles"]
            volume_ml = await in_thread(partial(_quantity, "VOLUME", typed)) if is_given else None
            asked = question.format(typed, name=name)
            return await self._ask_and_send(asked, "refill", bottle=name, volume_ml=volume_ml)

        return await self._form(name, mark, blank)

    async def acknowledge(self) -> str | None:
        alarms = wording.by_urgency(self.view.status["alarms"])
        if not (options := {a["key"]: text(*banner.alarm_parts(a)) for a in alarms if not a["acknowledged"]}):
            raise InputError("There is no alarm to acknowledge.")
        every = {_EVERY_ALARM: text("All of these")} if len(options) > 1 else {}
        if (key := await self._pick("Acknowledge", options | every)) is None:
            return None
        # One by one, since an alarm that was raised after the list was shown has not been seen.
        return "\n".join([await self._send("acknowledge", key=each) for each in ([key] if key else options)])

    async def fault(self) -> str | None:
        from hil.experiment.faults import FAULTS, REQUIRED

        if not self.view.status["emulated"]:
            raise InputError("Faults can be injected only into an emulated run.")
        self._need_controller()
        targets = {name: _targets(self.view, kind.target) for name, kind in FAULTS.items()}
        names = [n for n, kind in FAULTS.items() if targets[n] and REQUIRED not in kind.details.values()]
        labels = columns([[name, muted(FAULTS[name].description)] for name in names], "<<")
        if (fault := await self._pick("Inject a fault", dict(zip(names, labels, strict=True)))) is None:
            return None
        if (target := await self._pick(fault, {t: text(t) for t in targets[fault]})) is None:
            return None

        async def inject(typed: str) -> str:
            duration_s = await in_thread(partial(_quantity, "DURATION", typed)) if typed else None
            return await self._send("inject", fault=fault, target=target, duration_s=duration_s)

        if FAULTS[fault].lasts == "event":
            return await inject("")
        usual = "one frame" if FAULTS[fault].lasts == "frames" else "until it is mended"
        return await self._form(f"{fault} at {target}", inject, Blank("For how long", f"{usual}; or 2 h"))

    def _need_controller(self) -> None:
        if not self.view.status["alive"]:
            raise InputError(
                "No controller is running." + " r resumes the run." * (not self.view.status["finished"])
            )

    async def _send(self, name: commands.Name, /, **arguments: Any) -> str:
        return await in_thread(partial(saved.command, self.run, name, **arguments))

    async def _agrees(self, question: str) -> bool:
        return bool(await self.app.push_screen_wait(Confirm(self.view.status["name"], question)))

    async def _ask_and_send(self, question: str, name: commands.Name, /, **arguments: Any) -> str | None:
        return await self._send(name, **arguments) if await self._agrees(question) else None

    async def _pick(self, heading: str, options: Mapping[str, Text]) -> str | None:
        return await self.app.push_screen_wait(Pick(heading, options))

    async def _form(
        self, heading: str, act: Callable[..., Awaitable[str | None]], *blanks: Blank
    ) -> str | None:
        return await self.app.push_screen_wait(Form(heading, blanks, act))


def split_results(typed: str) -> list[str]:
    """`X = 1.2 g/L, S=3` as one result for each symbol."""
    results = re.split(r"[\s,;]+(?=[^\W\d]\w*\s*=)", typed)
    return [re.sub(r"\s*=\s*", "=", result, count=1) for result in results if result]
