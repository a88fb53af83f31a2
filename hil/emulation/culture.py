"""The experiment's model, with its hidden truth filled in, as the emulated vessel's culture."""

from collections.abc import Callable, Mapping, Sequence

from hil.experiment.schema import Experiment
from hil.units import factor
from plant_emulator.vessel import Derivatives
from plant_emulator.world import World


class TrueCulture:
    """Faults know its parameters by their names after `prefix`.

    Additives and evaporation pass through the model's own flow terms, as water that comes or goes.
    """

    def __init__(self, experiment: Experiment, world: World, prefix: str = "") -> None:
        self._experiment, self._world, self._prefix = experiment, world, prefix
        self._model = model = experiment.require_model()
        self._equations = model.compile()
        self._truth = truth = experiment.file.emulator
        self.initial: Sequence[float] = [
            truth.initial.get(name, state.value.nominal) for name, state in model.states.items()
        ]
        schedule = experiment.file.model.schedule if experiment.file.model else {}
        self.changes_s: Sequence[float] = [time_s for changes in schedule.values() for time_s, _ in changes]
        self._constants = {n: truth.inputs.get(n, given.value.mid) for n, given in model.inputs.items()}
        self._values = {
            n: truth.parameters.get(n, each.value.nominal) for n, each in model.parameters.items()
        }
        units = {"dilution": "1/s", "feed_flow": "mL/s", "volume": "mL"}
        self._roles = [
            (index, given.role, factor(units[given.role], given.unit) * truth.input_factors.get(name, 1.0))
            for index, (name, given) in enumerate(model.inputs.items())
            if given.role == "volume" or (given.role and experiment.inflows)  # else it keeps its constant
        ]
        self._has_flow = any(role != "volume" for _, role, _ in self._roles)
        self._per_volume = [state.unit.endswith(("/L", "/mL")) for state in model.states.values()]
        self.surroundings: Mapping[str, float] = {}  # the inputs that outputs and the reactor give
        self._bottled = {name for pump in experiment.file.pumps.values() for name in pump.medium}
        self._dissolved = experiment.dissolved

    def equations(self, inflows: Mapping[str, float], evaporation: float) -> Derivatives:
        inputs, parameters = self._inputs(inflows, evaporation), self._parameters()
        equations, unit_s = self._equations.derivatives, self._model.seconds_per_unit
        roles = self._experiment.roles
        water = sum(flow for pump, flow in inflows.items() if roles[pump] == "additive") - evaporation

        def derivatives(state: Sequence[float], volume_ml: float) -> list[float]:
            return [rate / unit_s for rate in equations(state, inputs(volume_ml), parameters)]

        def diluted(state: Sequence[float], volume_ml: float) -> list[float]:
            rates = zip(derivatives(state, volume_ml), state, self._per_volume, strict=True)
            return [rate - is_diluted * value * water / volume_ml for rate, value, is_diluted in rates]

        return diluted if water and not self._has_flow else derivatives

    def values(
        self, state: Sequence[float], inflows: Mapping[str, float], volume_ml: float
    ) -> dict[str, float]:
        """Every state, output and input, by symbol."""
        model, inputs = self._model, self._inputs(inflows, 0.0)(volume_ml)
        outputs = self._equations.outputs(state, inputs, self._parameters())
        bounds = [each.bounds for each in model.states.values()]
        # The integrator may leave a state a rounding error beyond its bound.
        inside = [min(max(value, ends.lower), ends.upper) for value, ends in zip(state, bounds, strict=True)]
        return dict(
            zip([*model.states, *model.outputs, *model.inputs], [*inside, *outputs, *inputs], strict=True)
        )

    def in_batch(
        self, state: Sequence[float], volume_ml: float, *, with_outputs: bool
    ) -> tuple[list[float], Sequence[float]]:
        """The states' change per second and the outputs, if nothing flowed."""
        known = state, self._inputs({}, 0.0)(volume_ml), self._parameters()
        slopes = [rate / self._model.seconds_per_unit for rate in self._equations.derivatives(*known)]
        return slopes, self._equations.outputs(*known) if with_outputs else ()

    def _parameters(self) -> list[float]:
        values = []
        for name, value in self._values.items():
            change = self._world.fault("parameter", self._prefix + name)
            values.append(change.details.get("value", value * change.details["factor"]) if change else value)
        return values

    def _inputs(self, inflows: Mapping[str, float], evaporation: float) -> Callable[[float], list[float]]:
        """The inputs as a function of the volume, which changes while the flows do not."""
        inflow, now_s = sum(inflows.values()), self._world.now_s
        flow = (
            inflow - evaporation or 1e-9 * inflow
        )  # what is dissolved must still come in at a net flow of 0
        values = []
        scheduled = self._experiment.scheduled_inputs(now_s, now_s) if self.changes_s else {}
        for name, usual in {**self._constants, **scheduled, **self.surroundings}.items():
            value = usual
            if flow and (name in self._dissolved or (inflow and name in self._bottled)):
                brought = sum(
                    part * self._experiment.in_bottle(pump, name, usual) for pump, part in inflows.items()
                )
                value = brought / (flow if name in self._dissolved else inflow)
            values.append(value * self._truth.input_factors.get(name, 1.0))

        def at(volume_ml: float) -> list[float]:
            for index, role, scale in self._roles:
                amount = (
                    flow / volume_ml if role == "dilution" else flow if role == "feed_flow" else volume_ml
                )
                values[index] = amount * scale
            return values

        return at
