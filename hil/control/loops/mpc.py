"""Model-predictive control of the dilution rate, from an observer's state and parameters.

A plan is one rate for each of `moves` equal parts of the horizon. It is improved by Gauss-Newton passes:
simulate the model with its sensitivities, solve the program in `qp`, and go back half way if the true cost
rose. The plan is made anew with each estimate, and only its first rate is ever used.
"""

from collections.abc import Mapping

import numpy as np

from hil.control.loops.law import BlindError, Memory, Question
from hil.control.loops.predictor import Predictor
from hil.control.loops.qp import Program
from hil.control.process import Belief
from hil.experiment.feedback import MpcSection
from hil.experiment.schema import Experiment
from hil.record.status import EstimateStatus
from hil.units import factor
from observers import Simulator, Trajectory
from observers.arrays import Array

_PASSES = 6
_SETTLED = 2e-3  # of the greatest rate


class Mpc:
    def __init__(self, experiment: Experiment, section: MpcSection) -> None:
        self._experiment, self._section, self._model = experiment, section, experiment.require_model()
        observer, _, self._symbol = section.variable.partition(".")
        estimated = experiment.estimated_by(observer)
        self._parameters = [symbol for symbol in estimated if symbol in self._model.parameters]
        self._dilution = next(name for name, entry in self._model.inputs.items() if entry.role == "dilution")
        self._per_s = factor("1/s", self._model.inputs[self._dilution].unit)
        self._simulator = Simulator(self._model, [*self._parameters, self._dilution], sensitivities=True)
        self._move_s = section.horizon_s / section.moves
        self.predictor = Predictor(experiment, "mpc", observer, self._believe, self._advance)

    def decide(self, question: Question, memory: Memory) -> float:
        time_s, now_per_s = question.situation.time_s, question.clip(question.in_force_per_s)
        belief = self.predictor.now(question.situation)
        if belief["initial"].keys() != self._model.states.keys():
            raise BlindError(f"{self._section.variable} has no value yet")
        premise = [question.situation.predictions[self.predictor.name].sampled_s, question.set_point]
        if memory.get("premise") != premise or time_s >= memory["planned_s"] + self._move_s:
            plan = self._plan(question, belief, memory.get("plan", [now_per_s] * self._section.moves))
            memory.update(premise=premise, planned_s=time_s, plan=plan)
        step_per_s = (self._section.max_change_per_s2 or np.inf) * question.span_s
        return question.clip(min(max(memory["plan"][0], now_per_s - step_per_s), now_per_s + step_per_s))

    def _plan(self, question: Question, belief: Belief, guess_per_s: list[float]) -> list[float]:
        section, top = self._section, question.most_per_s
        change = min(1.0, (section.max_change_per_s2 or np.inf) * self._move_s / top)
        rates = [question.clip(question.in_force_per_s) / top]
        for guess in guess_per_s:  # from a feasible plan, every pass stays feasible
            rates.append(min(max(question.clip(guess) / top, rates[-1] - change), rates[-1] + change))
        inputs = self._inputs_ahead(question)
        best = trial = np.array(rates[1:])
        least_cost = np.inf
        for _ in range(_PASSES):
            program = self._linearise(question, belief, inputs, trial, rates[0], change)
            if (cost := program.cost(trial)) >= least_cost:
                trial = (trial + best) / 2
                continue
            best, least_cost, trial = trial, cost, program.solve()
            if np.abs(trial - best).max() < _SETTLED:
                best = trial
                break
        return [float(share * top) for share in best]

    def _inputs_ahead(self, question: Question) -> dict[str, Array]:
        starts_s = question.situation.time_s + self._move_s * np.arange(self._section.moves + 1)
        each = [
            self.predictor.inputs(question.situation, question.shares, s, s + self._move_s) for s in starts_s
        ]
        return {symbol: np.array([inputs[symbol] for inputs in each]) for symbol in each[0]}

    def _linearise(
        self,
        question: Question,
        belief: Belief,
        inputs: dict[str, Array],
        u: Array,
        now: float,
        change: float,
    ) -> Program:
        section, top = self._section, question.most_per_s * self._per_s
        times = np.arange(section.moves + 1) * self._move_s / self._experiment.seconds_per_unit
        path = self._run(belief, times, inputs | {self._dilution: np.append(u, u[-1]) * top})

        def relative(symbol: str, target: float, sign: int = 1) -> tuple[Array, Array]:
            """M and m such that M u + m is how far the symbol is past the target, as a share of it."""
            scale = sign * (abs(target) or float(np.abs(path.values[symbol]).max()) or 1.0)
            by_input = path.sensitivities[symbol][self._dilution][1:] * top / scale
            slopes = by_input[:, :-1] + np.outer(by_input[:, -1], np.eye(len(u))[-1])  # the last rate holds
            return slopes, (path.values[symbol][1:] - target) / scale - slopes @ u

        limits = [relative(symbol, limit) for symbol, limit in section.below.items()]
        limits += [relative(symbol, limit, -1) for symbol, limit in section.above.items()]
        return Program(
            *relative(self._symbol, question.set_point),
            C=np.vstack([np.empty((0, len(u))), *(slopes for slopes, _ in limits)]),
            c=np.concatenate([np.empty(0), *(offsets for _, offsets in limits)]),
            calm=section.calm,
            now=now,
            least=question.least_per_s / question.most_per_s,
            change=change,
        )

    def _believe(self, estimate: EstimateStatus) -> Belief:
        """Of an input that is known only within an interval, the observer's word counts too."""
        values, model = estimate["values"], self._model
        loose = [
            symbol for symbol, entry in model.inputs.items() if entry.value.half_width and not entry.role
        ]
        groups = {"initial": list(model.states), "parameters": self._parameters, "inputs": loose}
        return {group: {s: values[s] for s in symbols if s in values} for group, symbols in groups.items()}

    def _advance(self, belief: Belief, inputs: Mapping[str, float], duration: float) -> Belief:
        values = self._run(belief, np.array([0, duration]), inputs).values
        return belief | {"initial": {symbol: float(values[symbol][-1]) for symbol in belief["initial"]}}

    def _run(self, belief: Belief, times: Array, inputs: Mapping[str, float | Array]) -> Trajectory:
        inputs = {**inputs, **belief["inputs"]}
        return self._simulator.run(
            times, initial=belief["initial"], parameters=belief["parameters"], inputs=inputs
        )
