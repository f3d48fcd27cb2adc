"""Whether the data of a large problem with unlike columns determine every unknown, where no matrix is at hand.

L-BFGS steps, on columns scaled to unit length, fit random signs that are added to the data. The share of those that
they fit counts the directions that they have reached. At the end, x holds a sample of the error of least squares.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchlmk.devices import as_array
from torchlmk.objective.evaluation import Evaluation, Request
from torchlmk.objective.objective import Objective
from torchlmk.objective.scaling import are_unlike
from torchlmk.objective.solution import Solution
from torchlmk.optim.full_batch.lbfgs import LBFGS
from torchlmk.rules.record import Kind
from torchlmk.rules.step_scaling import least_squares_scaling
from torchlmk.rules.well_posed import has_fading_sensitivity

#: The variance of the logarithm of a normal number's size.
_LOG_NORMAL_VARIANCE = math.pi**2 / 8
#: The share of the unknowns that the count must reach, and the steps in which it must. Empirical.
_FULL, _MOST_STEPS = 0.9, 40
#: On the way there the count grows about with the logarithm of the steps. It may be this share of that. Empirical.
_LEAST_PACE = 0.4
#: The first steps may all go into a few stiff directions. Empirical.
_FIRST_STEPS = 4


class Rank(NamedTuple):
    start: Solution  # for the data alone, and without a weight
    columns: Tensor | None = None  # their norms; None if there was no test
    stepper: LBFGS = LBFGS()
    probed: Tensor | None = None  # the last iterate
    amplitude: float = 0.0
    is_full: bool = False
    may_be_full: bool = False  # whether the steps were only too slow to tell

    def without_warm_start(self) -> "Rank":
        return self._replace(stepper=LBFGS())

    def is_well_posed(self, fit: Solution) -> bool:
        assert self.columns is not None and self.probed is not None
        is_seen, variance = self.columns > 0, fit.misfit / max(fit.residual_dof, 1)
        columns, x, centre, probed = (
            as_array(one[is_seen]) for one in (self.columns, fit.point, fit.objective.centre, self.probed)
        )

        def squared_length(vector: np.ndarray) -> float:
            return float(np.square(columns * vector).sum())

        error = variance * squared_length(probed - x) / self.amplitude**2
        is_mostly_noise = 2 * error > max(squared_length(x), squared_length(x - centre))
        return not (is_mostly_noise or has_fading_sensitivity(error / len(x) / columns**2, x, x - centre))


class RankTest(NamedTuple):
    start: Solution
    point: Tensor
    amplitude: float  # of the signs; 0 while it is open whether the columns are unlike
    stepper: LBFGS = LBFGS()
    columns: Tensor | None = None

    @classmethod
    def if_columns_are_unlike(cls, start: Solution) -> "RankTest":
        return cls(start, start.point, 0.0)

    @property
    def objective(self) -> Objective:
        return self.start.objective._replace(amplitude=self.amplitude)

    @property
    def kind(self) -> Kind:
        return self.stepper.kind

    @property
    def is_test(self) -> bool:
        return True

    @property
    def best(self) -> Solution | None:
        return self.stepper.best(self.start)

    def ask(self) -> Request:
        return Request(columns=self.columns is None) if self.amplitude else Request(gradient=False, probe_vjp=True)

    def tell(self, evaluation: Evaluation | None) -> "RankTest | Rank":
        state, objective = self, self.objective
        if evaluation is not None and (probe := evaluation.probe_vjp) is not None:
            # Each entry is the norm of a column, times about a normal number.
            sizes = probe.abs() if objective.scaling is None else probe.abs() * objective.scaling
            if not are_unlike(sizes, beyond=_LOG_NORMAL_VARIANCE):
                return Rank(self.start)
            # Signs as large as the residuals give a count that is good to about the root of the rows.
            amplitude = math.sqrt(evaluation.misfit / objective.noise.rows or objective.variance)
            return RankTest(self.start._replace(point=self.point, misfit=evaluation.misfit), self.point, amplitude)
        if evaluation is not None and evaluation.columns is not None:
            scaling = least_squares_scaling(objective, evaluation.columns)
            if scaling is None:
                return Rank(self.start)
            state = self._replace(columns=evaluation.columns, stepper=LBFGS(scaling=scaling))
        stepper, point = state.stepper.tell(evaluation, objective).stepped(objective)
        state = state._replace(stepper=stepper, point=point)
        return state._result() or state

    def _result(self) -> Rank | None:
        base, steps, space = self.stepper.base, self.stepper.cycles - 1, self.objective.space
        assert base is not None and self.columns is not None
        low, high = space.limits()
        size = int(((self.columns > 0) & (low < base.point) & (base.point < high)).sum())
        count = base.probe_product / self.amplitude
        count_error = math.sqrt(base.misfit) / self.amplitude
        is_full = steps >= _FIRST_STEPS and count + count_error >= _FULL * size
        may_be_full = count >= _LEAST_PACE * size * math.log(max(steps / _FIRST_STEPS, 1), _MOST_STEPS / _FIRST_STEPS)
        may_be_full |= steps <= _FIRST_STEPS
        if may_be_full and not (is_full or steps == _MOST_STEPS or self.stepper.is_stuck):
            return None
        stepper = self.stepper.for_other_data()
        return Rank(self.start, self.columns, stepper, base.point, self.amplitude, is_full, may_be_full)
