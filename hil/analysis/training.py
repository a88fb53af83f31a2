"""Trains the learned observer on simulations of an experiment: its model, sensors, timing and profile."""

import json
import math
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np
import tomlkit

from hil.analysis.recorded.planned import certain_length_s, planned_input, planned_length_s
from hil.errors import InputError
from hil.experiment.files import EXAMPLES, read_text
from hil.experiment.load import load_experiment, parse_experiment
from hil.experiment.schema import Experiment
from observers import Noise, ObserverError
from observers.learned.maps import LearnedMap
from observers.learned.training import MAX_ROWS, Design, train

METHOD = "learned-mho"


def load_untrained(source: str) -> Experiment:
    """The experiment, even if its learned observers name a map that is missing or out of date."""
    try:
        return load_experiment(source)
    except InputError as error:
        learned: list[str] = []
        try:
            document = tomlkit.parse(read_text(Path(source)))
            listed = document.get("observers", {})
            learned = [name for name, entry in listed.items() if _is_learned(name, entry)]
            for name in learned:
                del listed[name]
            return parse_experiment(document.as_string(), Path(source))
        except (InputError, ValueError, AttributeError, RecursionError):
            # The first complaint has the line numbers of the file as it is.
            lines = str(error).split("\n")
            rest = [line for line in lines if not any(f": observers.{name}: " in line for name in learned)]
            raise InputError(*(rest or lines)) from None


def _is_learned(name: str, entry: object) -> bool:
    return isinstance(entry, Mapping) and entry.get("method", name) == METHOD


def other_files(experiment: Experiment) -> list[Path]:
    """The experiment's files, other than the maps that training is meant to replace."""
    maps = {(section.model_extra or {}).get("map") for section in experiment.file.observers.values()}
    return [experiment.path, *(path for name, path in experiment.files.used.items() if name not in maps)]


def design_of(experiment: Experiment, length_s: float | None) -> Design:
    model, timing = experiment.require_model(), experiment.file.timing
    period_s = max(timing.estimate_every_s or 0.0, timing.cycle_s)
    if (length_s := planned_length_s(experiment) if length_s is None else length_s) == math.inf:
        raise InputError(f'{experiment.path}: its profile has no fixed length; give one, as in --for "10 d"')
    if experiment.feed_pumps and (certain_s := certain_length_s(experiment)) < length_s:
        raise InputError(
            f"{experiment.path}: from {certain_s / experiment.seconds_per_unit:g} {experiment.time_unit} on, "
            "measurements decide the feed; train on a copy whose profile holds the rates that you expect"
        )
    if (samples := round(length_s / period_s)) > MAX_ROWS:
        raise InputError(f"a run would have over {MAX_ROWS:,} samples; shorten --for or raise estimate_every")
    period = period_s / experiment.seconds_per_unit
    times = np.arange(samples + 1, dtype=np.float64) * period
    scheduled = experiment.file.model.schedule if experiment.file.model else {}
    mixed = {symbol for pump in experiment.file.pumps.values() for symbol in pump.medium}
    inputs = {
        symbol: planned_input(experiment, symbol, times)[0].held_at(times[1:] - period / 2)
        for symbol, entry in model.inputs.items()
        if entry.role or symbol in {*scheduled, *mixed}
    }
    return Design(period, samples, inputs=inputs)


def train_map(
    experiment: Experiment, design: Design, *, noisy: bool, advance: Callable[[float], None]
) -> LearnedMap:
    noise = experiment.noise if noisy else dict.fromkeys(experiment.noise, Noise())
    if noisy and (exact := [name for name, entry in noise.items() if entry == Noise()]):
        raise InputError(
            f"{experiment.path}: sensors.{exact[0]}: has no noise, and a map trained without it fails "
            "on real data; add noise = { floor = ... }, or pass --no-noise"
        )
    try:
        return train(experiment.require_model(), noise, design, advance)
    except ObserverError as error:
        raise InputError(*(f"{experiment.path}: {problem}" for problem in error.problems)) from None


def describe(experiment: Experiment, learned: LearnedMap, out: Path) -> Iterator[str]:
    for name, curve in learned.targets.items():
        shape = "a line" if curve.size == 1 else f"size {curve.size}, beta {curve.beta:g}"
        yield (
            f"{name}: RMS error {curve.error:.3g} on runs held out, over a range of {curve.lowest:.3g} to "
            f"{curve.highest:.3g} (window {learned.window(name)}, {shape})"
        )
    yield f"Wrote {out}. To use it, put this under [observers]:"
    folder = Path.cwd() if experiment.path.parent == EXAMPLES else experiment.path.parent
    nearby = out.resolve().is_relative_to(folder.resolve())
    path = Path(os.path.relpath(out, folder)) if nearby else out.resolve()
    yield f"{METHOD} = {{ map = {json.dumps(path.as_posix(), ensure_ascii=False)} }}"
