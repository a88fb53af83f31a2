"""Where a run goes on in a profile that has been edited."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

from hil.control.loops.saturation import Saturation
from hil.control.profile.progress import Progress
from hil.errors import InputError
from hil.experiment.steps import KINDS, Step

Identity = tuple[str, str]


def identity(step: Step) -> Identity:
    """What a step does, and a digest of all its settings, by which it is known again in an edited file."""
    kind = next(kind for kind in KINDS if kind in step.keys)
    # A table's path changes when the run takes a copy of it.
    settings = repr(step).replace(repr(step.table.file), "") if step.table else repr(step)
    digest = hashlib.sha256(settings.encode()).hexdigest()[:12]
    return f"{kind} {step.feedback.variable}" if step.feedback else kind, digest


def place(
    progress: Progress, old: Sequence[Identity], new: Sequence[Identity], chosen: int | None
) -> Progress:
    """A step is followed if it moved, and keeps its time if only its settings changed.

    Indices count from 0.
    """
    index = _find(progress.index, old, new) if chosen is None else chosen
    if index >= len(new) or progress.index >= len(old) or new[index][0] != old[progress.index][0]:
        return Progress(min(index, len(new)))
    if new[index] == old[progress.index]:
        return replace(progress, index=index)
    is_deleted = list(new[index:]) == list(old[progress.index + 1 :]) and len(new) < len(old)
    if is_deleted or (chosen is not None and chosen != progress.index):
        return Progress(index)
    return replace(
        progress, index=index, timed_out=False, set_point=None, seen={}, memory={}, saturation=Saturation()
    )


def _find(index: int, old: Sequence[Identity], new: Sequence[Identity]) -> int:
    """Raises InputError if two places would do, since the wrong one could give a bolus twice or never."""
    old, new = list(old), list(new)
    past, future = old[:index], old[index + 1 :]
    if new[: index + 1] == old[: index + 1] or (index >= len(old) and new[:index] == past):
        return index
    moved = len(new) - len(future) - 1
    if index >= len(old):
        if len(new) <= len(old):
            return len(new)
    elif (
        moved >= 0 and new[moved:] == old[index:] and (moved == index or new[: moved + 1] != old[: moved + 1])
    ):
        return moved
    elif old.count(old[index]) == new.count(old[index]) == 1:
        return new.index(old[index])
    elif (new[:index] == past and (old[index] not in new[index:] or new[index + 1 :] == future)) or (
        len(new) == len(old) and [kind for kind, _ in new] == [kind for kind, _ in old]
    ):
        return index
    raise InputError(
        f"the run is in step {min(index + 1, len(old))}, "
        f"and there is no telling which step of the edited profile "
        "that is; say where to go on with --step N"
    )
