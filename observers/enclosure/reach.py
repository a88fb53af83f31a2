"""Where a plant can get to: bounds that hold for every value within the model's intervals."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from observers.enclosure.arithmetic import EmptyError, Pair, meet
from observers.enclosure.boxes import Box, Space
from observers.enclosure.ceilings import ceilings
from observers.enclosure.chemostat import ClosedForm, recognise
from observers.enclosure.faces import Faces
from observers.model.definition import Interval, Model
from observers.model.structure.bottlenecks import split_bottlenecks
from observers.model.structure.invariants import invariants, partial_invariants
from observers.model.structure.normal_form import NormalForm
from observers.settings import check_symbols


def true_inputs(model: Model, lowest: Sequence[float], highest: Sequence[float]) -> Box:
    """The range of each input, whose nominal value stays between `lowest` and `highest`."""
    entries = zip(model.inputs.items(), lowest, highest, strict=True)
    return {name: (low - u.spread(low), high + u.spread(high)) for (name, u), low, high in entries}


class Enclosure:
    """Moves boxes through time: in closed form where the model allows, and face by face elsewhere.

    If `thorough`, the faces are several times tighter on some models, and several times slower.
    """

    def __init__(
        self,
        model: Model,
        measured: Collection[str],
        step: float | None,
        *,
        closed_form: bool = True,
        thorough: bool = False,
    ) -> None:
        form = NormalForm(model)
        plant = recognise(form) if closed_form else None
        sums = [plant.invariant] if plant else invariants(form, measured)
        slopes = form.derivatives
        if thorough and not plant:
            split = split_bottlenecks(form)
            sums += partial_invariants(form, split, sums) + list(ceilings(form, split))
            # Without a bottleneck in it, an equation is better as it was: it has its own state as a factor.
            bottlenecks = {name for name, atom in form.atoms.items() if atom.operation == "min"}
            slopes = {n: split[n] if slope.factors & bottlenecks else slope for n, slope in slopes.items()}
        self.space = Space(form, sums)
        self._closed = ClosedForm(self.space, plant, step) if plant else None
        self._faces = Faces(self.space, slopes, step, refined=thorough)

    def advance(self, box: Box, inputs: Mapping[str, Pair], duration: float) -> tuple[Box, Box]:
        """The box after `duration`, and the states' ranges on the way. Raises EmptyError."""
        mover = self._closed if self._closed and self._closed.applies(box, inputs) else self._faces
        return mover.advance(box, inputs, duration)

    def by_symbol(self, box: Box, inputs: Mapping[str, Pair]) -> Box:
        """The ranges of the states and outputs."""
        values = {**box, **inputs}
        states = {name: box[name] for name in self.space.form.model.states}
        return states | {name: output(values) for name, output in self.space.outputs.items()}


@dataclass(frozen=True)
class Reach:
    """Bounds on each state and output, at the `end` of a stretch of time and `throughout` it."""

    end: Mapping[str, Interval]
    throughout: Mapping[str, Interval]

    def corners(self) -> tuple[dict[str, float], dict[str, float]]:
        """The lower and upper bounds at the end, from which to go on."""
        ends = self.end.items()
        return {name: end.lower for name, end in ends}, {name: end.upper for name, end in ends}


class Reachability:
    """A model prepared for many questions. A longer `step` is faster and looser, and just as sound."""

    def __init__(self, model: Model, step: float | None = None) -> None:
        if step is not None and not step > 0:
            raise ValueError(f"step must be above zero, not {step}")
        self._model, self._enclosure = model, Enclosure(model, (), step)

    def after(
        self,
        lower: Mapping[str, float],
        upper: Mapping[str, float],
        inputs: Mapping[str, float | Interval],
        duration: float,
    ) -> Reach:
        """Start anywhere between `lower` and `upper`, such as an Estimate's, and hold the inputs.

        A missing bound is the state's own, and may be infinite. Inputs are nominal: their declared tolerance
        is added here, and one that is left out has its declared value.
        """
        model, enclosure, space = self._model, self._enclosure, self._enclosure.space
        check_symbols("inputs", inputs, model.inputs, "an input")
        if not 0 <= duration < math.inf:
            raise ValueError(f"duration must be zero or more, not {duration}")
        given = [inputs.get(name, entry.value.mid) for name, entry in model.inputs.items()]
        nominal = [each if isinstance(each, Interval) else Interval(each, each) for each in given]
        held = true_inputs(model, [each.lower for each in nominal], [each.upper for each in nominal])
        start = {
            name: Interval(lower.get(name, -math.inf), upper.get(name, math.inf)) for name in model.states
        }
        try:
            states = {
                name: meet((ends.lower, ends.upper), space.limits[name]) for name, ends in start.items()
            }
            boxes = enclosure.advance(space.complete(states), held, duration)
        except EmptyError:  # the equations drive a state past its own bounds, so nothing else is known
            boxes = space.limits, space.limits
        end, throughout = (enclosure.by_symbol(box, held).items() for box in boxes)
        return Reach({n: Interval(*pair) for n, pair in end}, {n: Interval(*pair) for n, pair in throughout})
