"""The experiment's model, with its hidden truth filled in, as the emulated vessel's culture."""

from collections.abc import Callable, Mapping, Sequence

from hil.experiment.schema import Experiment
from hil.units import factor
from plant_emulator.vessel import Derivatives
from plant_emulator.world import World


class TrueCulture:
    def __init__(self, experiment: Experiment, world: World) -> None:
        self._experiment, self._world = experiment, world
        self._model = model = experiment.require_model()
        self._equations = model.compile()
        self._truth = truth = experiment.file.emulator
        self.initial = [truth.initial.get(name, state.value.mid) for name, state in model.states.items()]
        units = {"dilution": "1/s", "feed_flow": "mL/s", "volume": "mL"}
        self._roles = [
            (index, given.role, factor(units[given.role], given.unit) * truth.input_factors.get(name, 1.0))
            for index, (name, given) in enumerate(model.inputs.items())
            if given.role
        ]

    @property
    def changes_s(self) -> list[float]:
        """When a scheduled input changes."""
        schedule = self._experiment.file.model.schedule if self._experiment.file.model else {}
        return sorted({time_s for changes in schedule.values() for time_s, _ in changes})

    def __call__(self, feeds: Mapping[str, float]) -> Derivatives:
        inputs, parameters = self._inputs(feeds), self._parameters()
        equations, unit_s = self._equations.derivatives, self._model.seconds_per_unit

        def derivatives(state: Sequence[float], volume_ml: float) -> list[float]:
            return [rate / unit_s for rate in equations(state, inputs(volume_ml), parameters)]

        return derivatives

    def values(
        self, state: Sequence[float], feeds: Mapping[str, float], volume_ml: float
    ) -> dict[str, float]:
        """Every state, output and input, by symbol."""
        model, inputs = self._model, self._inputs(feeds)(volume_ml)
        outputs = self._equations.outputs(state, inputs, self._parameters())
        bounds = [each.bounds for each in model.states.values()]
        # The integrator may leave a state a rounding error beyond its bound.
        inside = [min(max(value, ends.lower), ends.upper) for value, ends in zip(state, bounds, strict=True)]
        return dict(
            zip([*model.states, *model.outputs, *model.inputs], [*inside, *outputs, *inputs], strict=True)
        )

    def _parameters(self) -> list[float]:
        values = []
        for name, parameter in self._model.parameters.items():
            value = self._truth.parameters.get(name, parameter.value.mid)
            if change := self._world.fault("parameter", name):
                value = change.details.get("value", value * change.details["factor"])
            values.append(value)
        return values

    def _inputs(self, feeds: Mapping[str, float]) -> Callable[[float], list[float]]:
        """The inputs as a function of the volume, which changes while the flows do not."""
        flow, pumps = sum(feeds.values()), self._experiment.file.pumps
        scheduled = self._experiment.scheduled_inputs(self._world.now_s, self._world.now_s)
        values = []
        for name, given in self._model.inputs.items():
            value = scheduled.get(name, self._truth.inputs.get(name, given.value.mid))
            if flow > 0:
                value = sum(part * pumps[pump].medium.get(name, value) for pump, part in feeds.items()) / flow
            values.append(value * self._truth.input_factors.get(name, 1.0))

        def at(volume_ml: float) -> list[float]:
            for index, role, scale in self._roles:
                amount = (
                    flow / volume_ml if role == "dilution" else flow if role == "feed_flow" else volume_ml
                )
                values[index] = amount * scale
            return values

        return at
