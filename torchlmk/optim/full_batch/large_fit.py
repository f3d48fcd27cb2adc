"""Levenberg-Marquardt steps on many unknowns, with AᵀA as a sparse or a dense matrix.

The same matrix shows whether the problem is well posed. That is judged before the steps begin to fit the noise.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchlmk.derivatives.colouring import Pattern
from torchlmk.devices import alike, as_array
from torchlmk.inner.fill import can_afford_factor
from torchlmk.inner.linear import Box
from torchlmk.inner.normal import DenseNormal, Factorizer, SparseNormal
from torchlmk.objective.discrepancy import LEAST_ROWS
from torchlmk.objective.evaluation import Evaluation, Request
from torchlmk.objective.objective import Objective
from torchlmk.objective.solution import Solution, Termination
from torchlmk.optim.full_batch.levenberg_marquardt import LevenbergMarquardt
from torchlmk.rules.picard import Diagnosis, diagnosis_of
from torchlmk.rules.record import Kind

#: The pattern is sought this share of the unknowns' size away from the start, whose zeros would hide entries.
_MOVE = 1e-3
#: The steps are near the noise once one predicts less than this share of what fitting the noise gains. Empirical.
_NEAR_NOISE = 0.1
#: They end once so many have gained ever less, and on average less than this share of the misfit and of σ² for each
#: unknown. Empirical.
_CREEPING_STEPS, _CREEP = 3, 3e-4
#: But only if the undamped step predicts this many times as much as the last has gained. Empirical.
_OUT_OF_REACH = 30


class LargeFit(NamedTuple):
    """It ends as `NO_FIT` if an ill-posed problem can be regularized; and with no misfit, if A is not sparse."""

    steps: LevenbergMarquardt
    point: Tensor
    patterns: tuple[Pattern | None, ...]  # of each equation; none for a dense matrix
    factorizer: Factorizer
    is_searching: bool = False  # whether the point is only for finding the patterns
    is_judged: bool = False
    misfits: tuple[float, ...] = ()  # of the last iterates

    @classmethod
    def sparse(cls, start: Solution) -> "LargeFit":
        steps, count = (
            LevenbergMarquardt.without_weight(start, is_near=False),
            len(start.objective.noise.with_facts.scales),
        )
        return cls(steps, _moved(start), (None,) * count, Factorizer(), is_searching=True)

    @classmethod
    def dense(cls, start: Solution) -> "LargeFit":
        """From where L-BFGS has ended."""
        return cls(LevenbergMarquardt.without_weight(start, is_near=True), start.point, (), Factorizer())

    @classmethod
    def again(cls, start: Solution) -> "LargeFit":
        """From the end of another, whose misfit differs a little."""
        steps = LevenbergMarquardt.without_weight(start, is_near=True)
        return cls(steps, start.point, start.patterns or (), Factorizer(), is_judged=True)

    @property
    def objective(self) -> Objective:
        return self.steps.objective

    @property
    def kind(self) -> Kind:
        return self.steps.kind

    @property
    def is_test(self) -> bool:
        """Whether its iterates must not count as answers yet. Those of the sparse steps are damped until judged."""
        return self.is_searching or not (self.patterns or self.is_judged)

    @property
    def best(self) -> Solution | None:
        return self.steps.choice.solution if self.is_searching else self.steps.best

    def ask(self) -> Request:
        if not self.steps.ask().system:
            return Request()
        return Request(patterns=self.patterns, normal=not self.patterns, gradient=not self.is_searching)

    def tell(self, evaluation: Evaluation | None) -> "LargeFit | Solution":
        steps, state = self.steps, self._with_patterns_of(evaluation)
        if state is None:
            assert evaluation is not None
            if steps.base is None or evaluation.misfit < steps.base.misfit:
                return steps.choice.solution._replace(misfit=math.inf, termination=Termination.NO_FIT)
            # The derivative at a wild trial says nothing of that at the solution.
            state, evaluation = self, None
        if self.is_searching:
            return state._replace(point=steps.point, is_searching=False)
        following = steps.tell(evaluation and state._with_matrix(evaluation))
        if isinstance(following, Solution):
            return state._concluded(following, steps.base or (evaluation and state._with_matrix(evaluation)))
        state = state._replace(steps=following, point=following.point)._with_misfit()
        if state._is_creeping and (best := following.best) is not None:
            return state._concluded(best._replace(is_nonlinear=True), following.base)
        return state._judged() if state._is_judgement_due else state

    def _with_patterns_of(self, evaluation: Evaluation | None) -> "LargeFit | None":
        """None if they are not sparse, or if their factor is out of reach."""
        if evaluation is None or not evaluation.sparse_rows:
            return self
        rows = sorted((one for one in evaluation.sparse_rows if one is not None), key=lambda one: one.equation)
        if len(rows) < len(self.patterns):
            return None
        patterns, size = tuple(one.pattern for one in rows), self.objective.space.size
        if all(old and len(old.indices) == len(new.indices) for old, new in zip(self.patterns, patterns, strict=True)):
            return self
        entries = sp.vstack([one.matrix(np.ones(len(one.indices), bool), size) for one in patterns], "csr")
        return self._replace(patterns=patterns) if can_afford_factor(entries) else None

    def _with_matrix(self, evaluation: Evaluation) -> Evaluation:
        if evaluation.normal is not None:
            return evaluation._replace(normal=None, factorable=DenseNormal.of(evaluation.normal))
        if not evaluation.sparse_rows:
            return evaluation
        size = self.objective.space.size
        jacobian = sp.vstack([one.pattern.matrix(one.values, size) for one in evaluation.sparse_rows if one], "csr")
        return evaluation._replace(sparse_rows=(), factorable=SparseNormal.of(jacobian, self.factorizer))

    def _with_misfit(self) -> "LargeFit":
        if (safeguard := self.steps.safeguard) is not None and safeguard.failures:
            # Steps that fail shrink too, as at the edge of the model's domain.
            return self._replace(misfits=())
        if (base := self.steps.base) is None or (base.misfit,) == self.misfits[-1:]:
            return self
        return self._replace(misfits=(*self.misfits[-_CREEPING_STEPS:], base.misfit))

    @property
    def _is_creeping(self) -> bool:
        """Towards a minimum at infinity, where the linear model would always predict more."""
        if len(self.misfits) <= _CREEPING_STEPS:
            return False
        reductions, size, rows = -np.diff(self.misfits), self.objective.space.size, self.objective.noise.rows
        least = _CREEP * self.misfits[-1] * min(1.0, size / max(rows - size, 1))
        is_fading = reductions.mean() <= least and (np.diff(reductions) <= 0).all()
        return bool(is_fading and self.steps.model().predicted(0.0) > _OUT_OF_REACH * reductions[-1])

    @property
    def _may_give_way(self) -> bool:
        """Without a level, a sparse fit is least squares whatever that gives, as a small one is."""
        return not (self.objective.is_least_squares and self.patterns) and not self.objective.regularizer.is_empty

    @property
    def _is_judgement_due(self) -> bool:
        steps, objective = self.steps, self.objective
        if self.is_judged or not self._may_give_way or steps.base is None or steps.safeguard is None:
            return False
        trial, of_noise = steps.safeguard.trial, steps.base.misfit * objective.space.size / objective.noise.rows
        return not trial.alpha or trial.predicted < _NEAR_NOISE * of_noise

    def _judged(self) -> "LargeFit | Solution":
        """By the least-squares solution of the present linearization."""
        base, best, model = self.steps.base, self.steps.best, self.steps.model()
        assert base is not None and best is not None
        x, misfit = model.minimizer(0.0).point, base.misfit - model.predicted(0.0)
        if _is_global_fit(base) or self._diagnosis(base, x, misfit).is_well_posed:
            return self._replace(is_judged=True)
        return best._replace(termination=Termination.NO_FIT)

    def _concluded(self, solution: Solution, base: Evaluation | None) -> Solution:
        assert base is not None
        diagnosis = self._diagnosis(base, as_array(solution.point), solution.misfit)
        if self._may_give_way and not (self.is_judged or diagnosis.is_well_posed or _is_global_fit(base)):
            return solution._replace(termination=Termination.NO_FIT)
        is_open = diagnosis.in_null_space | diagnosis.is_noise
        on_bounds = int((self.objective.space.on_bounds().cpu().numpy() & ~is_open).sum())
        return solution._replace(
            is_to_rounding=False,
            patterns=self.patterns,
            dof=float(min(diagnosis.rank - on_bounds, self.objective.noise.rows)),
            undetermined=torch.from_numpy(is_open) if is_open.any() else None,
        )

    def _diagnosis(self, base: Evaluation, x: np.ndarray, misfit: float) -> Diagnosis:
        assert base.factorable is not None and base.noise_products is not None
        objective, noise = self.objective, self.objective.noise
        low, high = Box.of(objective.space, base.point)

        def variance_for(rank: float) -> float | None:
            if noise.is_robust or noise.is_exact or (noise.is_given and noise.rows - rank < LEAST_ROWS):
                return float(noise.is_given)
            return max(misfit, 0.0) / (noise.rows - rank) if noise.rows - rank >= LEAST_ROWS else None

        centre = as_array(objective.centre)
        return diagnosis_of(base.factorable, base.noise_products, x, centre, low < high, base.product_eps, variance_for)


def _is_global_fit(base: Evaluation) -> bool:
    """Shrinking the many unknowns of such a fit would bias the few that they share, however weak their own data are."""
    return isinstance(base.factorable, SparseNormal) and base.factorable.is_global_fit


def _moved(start: Solution) -> Tensor:
    """Into the bounds. An entry that is 0 takes the size of the others in its tensor."""
    space, point = start.objective.space, start.point
    typical = space.by_block(piece.abs().mean().item() or 1.0 for piece in space.split(point))
    shares = torch.from_numpy(np.random.default_rng(0).uniform(_MOVE / 2, _MOVE, len(point))).to(point.dtype)
    move = point.abs().where(point != 0, typical) * shares.to(point.device)
    low, high = (alike(torch.from_numpy(limit), point) for limit in Box.of(space, point))
    return (point + move).where(point + move <= high, point - move).clamp(low, high)
