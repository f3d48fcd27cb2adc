"""The minimizer of a large problem at a fixed weight: by proximal Newton steps, or for a quadratic form by L-BFGS."""

from typing import NamedTuple

from torch import Tensor

from torchlmk.objective.evaluation import Evaluation, Request
from torchlmk.objective.objective import Objective
from torchlmk.objective.solution import Solution, Termination
from torchlmk.optim.full_batch.lbfgs import LBFGS
from torchlmk.optim.full_batch.proximal_newton import ProximalNewton, needs_matrix
from torchlmk.rules.optimality import tolerance_at
from torchlmk.rules.record import Kind

Stepper = LBFGS | ProximalNewton
#: The steps of a nonexpansive denoiser keep shrinking. One whose steps have not for so many cycles drifts. Steps within
#: a standard error get this share of all cycles, since a slow iteration lengthens them at each kink. Empirical.
_DRIFT_CYCLES, _DRIFT_SHARE = 5, 0.25


def _takes_newton_steps(objective: Objective, cycles: int) -> bool:
    """After so many `cycles`. Without the matrix, L-BFGS is the cheaper for a quadratic form."""
    regularizer, space = objective.regularizer, objective.space
    is_explicit = not space.level_sets and all(block.prior or block.inverse_gram is None for block in space.blocks)
    is_able = regularizer.is_smooth_on_grids or (objective.is_fully_stated and is_explicit)
    return regularizer.is_composite or (is_able and needs_matrix(objective, cycles))


def _gives_way(stepper: LBFGS, objective: Objective, *, is_minimum: bool) -> bool:
    """To proximal Newton steps. They can also tell whether L-BFGS is stuck on rounding, or on a bound."""
    if stepper.is_stuck and objective.regularizer.is_smooth_on_grids:
        return True
    return not is_minimum and _takes_newton_steps(objective, stepper.cycles)


class Steadiest(NamedTuple):
    """Under a denoiser, the iterate from which the next step was the shortest."""

    evaluation: Evaluation
    step: float
    cycle: int


class FixedWeight(NamedTuple):
    start: Solution  # whose objective is minimized
    point: Tensor
    stepper: Stepper
    cycles: int = 0
    steadiest: Steadiest | None = None

    @classmethod
    def at(cls, start: Solution) -> "FixedWeight":
        return cls(start, start.point, ProximalNewton() if _takes_newton_steps(start.objective, 0) else LBFGS())

    @property
    def objective(self) -> Objective:
        return self.start.objective

    @property
    def kind(self) -> Kind:
        return self.stepper.kind

    @property
    def best(self) -> Solution | None:
        return self.stepper.best(self.start)

    def ask(self) -> Request:
        return self.stepper.ask(self.objective)

    def tell(self, evaluation: Evaluation | None) -> "FixedWeight | Solution":
        objective = self.objective
        stepper, point = self.stepper.tell(evaluation, objective).stepped(objective)
        base = stepper.base
        assert base is not None
        is_minimum = stepper.gap <= tolerance_at(objective, base)
        if isinstance(stepper, LBFGS) and _gives_way(stepper, objective, is_minimum=is_minimum):
            return FixedWeight(self.start._replace(point=base.point), base.point, ProximalNewton(cycles=stepper.cycles))
        state = self._replace(point=point, stepper=stepper, cycles=self.cycles + 1)
        if is_minimum or stepper.is_stuck:
            return state._solution(base, Termination.MINIMUM if is_minimum else Termination.NO_DESCENT)
        return (
            state._watched(stepper)
            if isinstance(stepper, ProximalNewton) and objective.regularizer.has_denoiser
            else state
        )

    def _watched(self, stepper: ProximalNewton) -> "FixedWeight | Solution":
        assert stepper.base is not None and stepper.trial is not None
        # The first steps start from multipliers that belong to another objective, and damped ones are short anyway.
        if stepper.steps < 2 or stepper.damping:
            return self
        if self.steadiest is None or stepper.trial.predicted < self.steadiest.step:
            return self._replace(steadiest=Steadiest(stepper.base, stepper.trial.predicted, self.cycles))
        share = _DRIFT_SHARE if self.steadiest.step < self.objective.variance else 0.0
        is_drifting = self.cycles >= self.steadiest.cycle + max(_DRIFT_CYCLES, share * self.steadiest.cycle)
        return self._solution(self.steadiest.evaluation, Termination.NO_FIXED_POINT) if is_drifting else self

    def _solution(self, base: Evaluation, termination: Termination) -> Solution:
        return self.start._replace(
            point=base.point,
            misfit=base.misfit,
            termination=termination,
            # Any other has had sweeps before it, which tell.
            is_nonlinear=self.objective.regularizer.is_smooth_on_grids and self.stepper.is_nonlinear,
            probe_product=base.probe_product if self.objective.weight > 0 and self.start.dof > 0 else None,
        )
