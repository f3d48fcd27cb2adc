"""The end of a run of `solve`, and the way from it to error bars. All their work is done when they are asked for."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlmk.derivatives.adjoint import Traits
from torchlmk.derivatives.equation import Equation
from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.derivatives.stack import Source, Stack
from torchlmk.devices import as_array
from torchlmk.driver.inference import outside_inference
from torchlmk.driver.system import System
from torchlmk.driver.uncertainty.posterior import posterior, scales_for_errors
from torchlmk.driver.uncertainty.profile import Profile
from torchlmk.driver.uncertainty.sparse import sparse_normal_of
from torchlmk.driver.uncertainty.spread import Uncertainty
from torchlmk.driver.unknowns import Unknowns
from torchlmk.errors import DomainError, MisuseError
from torchlmk.inner.linear import Box
from torchlmk.inner.normal import SparseNormal
from torchlmk.objective.objective import Objective
from torchlmk.objective.regularizer import Regularizer
from torchlmk.objective.solution import Solution
from torchlmk.objective.summary import Summary
from torchlmk.optim.base import KaczmarzOptimizer
from torchlmk.optim.forms.autocast import outside_autocast
from torchlmk.optim.forms.reader import Reader
from torchlmk.optim.full_batch.levenberg_marquardt import MOST_UNKNOWNS
from torchlmk.optim.levels import with_loss
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.ranks import Ranks
from torchlmk.space.vectors import as_real, join

#: The share by which an equation's residual may differ from the run's, as that of a random model does. Empirical.
_SAME = 0.05


@dataclass
class Answer:
    system: System
    unknowns: Unknowns
    optimizer: KaczmarzOptimizer
    ranks: Ranks
    summary: Summary | None  # None if there were no full-batch steps
    refusal: str | None  # the message of a run that was cut short

    @cached_property
    def regularizer(self) -> Regularizer:
        return Regularizer(ParameterSpace(self.optimizer.param_groups))

    @property
    def space(self) -> ParameterSpace:
        return self.regularizer.space

    @property
    def has_entries(self) -> bool:
        """Whether the run has recorded its objective whole. Sweeps alone have not, and format 2 lacks the entries."""
        return bool(self.summary and self.summary.entries)

    def solution_for(self, entries: list[int], norms: list[float]) -> Solution:
        """With the objective of the run, for equations of so many `entries` whose residuals have these `norms`."""
        space, options, start = self.space, self.optimizer.options, self.unknowns.given()
        centre = space.read() if space.level_sets else join([as_real(p.detach()).to(space.dtype) for p in start])
        if self.summary is not None:
            return self.summary._replace(entries=entries).solution(options, self.regularizer, centre)
        objective = Objective.stated_by(options, self.regularizer, centre, entries, norms)
        is_fit = self.optimizer.converged and not objective.noise.has_level
        return Solution(objective, space.read(), dof=min(space.size, objective.noise.rows) * is_fit)

    def solution(self) -> Solution:
        """It evaluates the models unless the run `has_entries`."""
        if self.summary is not None and self.has_entries:
            return self.solution_for(self.summary.entries, [])
        with self._evaluating() as source:
            stack = Stack(source, self.summary.scales if self.summary else [1.0] * source.count)
            solution = self.solution_for(stack.entries, stack.norms)
            stack.close()
        return solution

    def spread(self) -> Uncertainty:
        if self.refusal is not None:
            raise ValueError(f"Error bars belong to the end of a run, and this one was cut short: {self.refusal}")
        solution = self.solution()
        noise = solution.objective.noise
        with self._evaluating() as source:
            stack = Stack(source, scales_for_errors(solution.objective))
            found = posterior(stack, solution, has_finish=self.summary is not None)
        first = noise.noisy[0]
        unit = 1.0 if noise.is_given else (noise.scales[first] / (noise.given[first] if noise.given else 1.0)) ** 2
        profile = None if noise.is_robust else partial(self._profile, solution, found.scale)
        return Uncertainty(found, self.space, self.unknowns, unit, profile, has_counts=any(self.system.are_counts))

    def _profile(self, solution: Solution, scale: float) -> Profile:
        """For noise of this `scale`, relative to the scales of the run."""
        space, origin, own = self.space, self.space.read(), replace(self, system=self.system.copy())
        scales = [one * scale for one in scales_for_errors(solution.objective)]
        with own._evaluating(is_at_answer=False) as source:
            rows = Stack(source, scales).rows

            def evaluated(point: np.ndarray, work: Callable[[Jacobian], Tensor]) -> np.ndarray:
                parts = []
                try:
                    space.write(space.clamp(origin.new_tensor(point)), keep_graph=True)
                    with outside_inference(self.system.is_from_inference), torch.enable_grad():
                        for index, one in enumerate(scales):
                            parts.append(as_array(self.ranks.stack(work(jacobian := source.linearize(index)))) / one)
                            source.traits[index] = jacobian.traits
                            jacobian.close()
                finally:
                    space.write(origin, keep_graph=True)
                return np.concatenate(parts)

        def residual(point: np.ndarray) -> np.ndarray:
            try:
                return evaluated(point, lambda jacobian: jacobian.equation.residual.detach())
            except (DomainError, FloatingPointError):
                return np.full(rows, math.nan)

        lower_floors = partial(own.system.lower_floors, self.ranks, with_zeros=True)
        return Profile(
            residual, partial(evaluated, work=Jacobian.matrix), lower_floors, as_array(origin), Box.of(space, origin)
        )

    def sparse_normal(self, solution: Solution) -> SparseNormal | None:
        """AᵀA, if the answer is that of a large fit with a sparse derivative."""
        if not solution.objective.is_unregularized or self.space.size <= MOST_UNKNOWNS:
            return None
        with self._evaluating() as source:
            return sparse_normal_of(Stack(source, solution.objective.noise.with_facts.scales))

    @contextmanager
    def _evaluating(self, *, is_at_answer: bool = True) -> Iterator[Source]:
        with (
            outside_inference(self.system.is_from_inference),
            outside_autocast(self.space.device) as as_called,
            torch.enable_grad(),
        ):
            traits = {index: Traits(route) for index, route in self.optimizer.routes.items()}
            read = partial(self._read, Reader(self.ranks), as_called, is_at_answer)
            count = len(self.system.models) + bool(self.regularizer.facts)
            yield Source(read, count, self.space, traits, self.optimizer.options["route"])

    def _read(self, reader: Reader, as_called: Any, is_at_answer: bool, index: int) -> Equation:
        """At the answer, with the derivative that its error bars need."""
        if index == len(self.system.models):
            return self.regularizer.fact_equation(self.ranks)
        options, summary = self.optimizer.options, self.summary
        closure = as_called(partial(self.system.residual, index, self.unknowns.argument, for_errors=is_at_answer))
        plain = reader.read(closure, self.space.parameters, len(self.system.models), 1.0, index)[0]
        equation = with_loss(plain, options, index)
        if not is_at_answer:
            return equation
        self._check_is_unchanged(equation, index)
        if equation is plain or (summary is not None and (summary.weight or not self.regularizer.is_default)):
            return equation
        # Huber's formula for the errors of a robust fit has the derivative of the plain residual.
        shift = (equation.residual - plain.residual).detach()
        return plain.mapped(lambda residual: residual + shift)

    def _check_is_unchanged(self, equation: Equation, index: int) -> None:
        # Rounding noise need not be the same twice.
        if self._norms and not math.isclose(equation.norm, self._norms[index], rel_tol=_SAME, abs_tol=self._rounding):
            raise MisuseError(
                f"Equation {index} has changed since the run: its residual was {self._norms[index]:.4g}, and is now "
                f"{equation.norm:.4g}. Its model may see a variable that a loop has rebound. Ask for the error bars "
                "at once, or bind the variable, as in `lambda p, t=t: ...`."
            )

    @cached_property
    def _norms(self) -> list[float] | None:
        """Of the answer's residuals, if they are known."""
        if self.summary is not None and self.summary.norms:
            return self.summary.norms
        return self.optimizer.history.by_cycle("residual")[-1].tolist() if self.optimizer.converged else None

    @cached_property
    def _rounding(self) -> float:
        return self.space.eps**0.75 * max(step.residual for step in self.optimizer.history[: len(self.system.models)])
