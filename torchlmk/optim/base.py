"""Cycles, loping and the all-or-nothing step, which every method shares."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchlmk import private
from torchlmk.derivatives.adjoint import Traits
from torchlmk.derivatives.equation import UNDEFINED, Equation, is_undefined
from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.errors import DomainError, MisuseError
from torchlmk.optim.auto.sweeps import WarmStart
from torchlmk.optim.bregman import bregman_step
from torchlmk.optim.estimate import Estimate
from torchlmk.optim.forms.autocast import outside_autocast
from torchlmk.optim.forms.misuse import explain, refuse_stale_graph
from torchlmk.optim.forms.reader import LOSS, RESIDUAL, TERMS, Closure
from torchlmk.optim.inspection import has_no_gradient, inspect
from torchlmk.optim.levels import Tolerance, found_level, given_level, with_loss
from torchlmk.optim.options import cycle_options
from torchlmk.optim.staging import prepare_priors, sharpen
from torchlmk.optim.stateful import StatefulOptimizer
from torchlmk.optim.visit import Update, Visit
from torchlmk.priors.base import Prior
from torchlmk.rules import stopping
from torchlmk.rules.record import Finding, Outcome, Step
from torchlmk.rules.status import Status
from torchlmk.rules.stopping import Verdict
from torchlmk.space.groups import check_feasible

Levels = float | Sequence[float] | Tensor
Undo = list[Callable[[], None]]
#: Gives the derivative of the equation at hand, or of one made from it.
Linearize = Callable[..., Jacobian]
_UNKNOWN = Traits()
_OUTSIDE_DOMAIN = DomainError, FloatingPointError, torch.linalg.LinAlgError


class KaczmarzOptimizer(StatefulOptimizer):
    """The base of all methods: it visits the equations in cycles, lopes those that fit, and stops by itself.

    Args:
        params: Tensors or parameter groups, as for any torch optimizer. All groups are solved jointly.
        num_equations: N, the steps in a cycle; `len(loader)` in a training loop.
        delta: The norm of the noise: one number, or one for each equation. 0 means exact data, None an unknown level
            (nothing is loped), and "auto" a level to be judged from the residuals.
        noise_std: In place of `delta`, the standard deviation of one residual entry: δ = noise_std·sqrt(entries).
            With `delta="auto"` it holds up to one factor, which the data give.
        tau: An equation is loped while ‖r‖ < τ·δ. None means the paper's 2; but with `alpha="auto"` a τ just above the
            scatter of the noise, and in `solve` a finish after the sweeps.
        order: "cyclic", "shuffle" (anew in each cycle), "spread" (far-apart indices in turn) or a permutation.
        seed: For `order="shuffle"`.
        lr: For each group, a factor on the step.
        bounds: For each group, `(low, high)`: numbers, tensors or None. The start must lie within them.
        metric: For each group, the inner product: positive weights w for Σ w·u·v; a callable that applies the inverse
            Gram matrix to a tensor shaped like a parameter; or "auto", which measures each parameter tensor relative
            to its initial size.
        prior: For each group, what is known about it: one of `torchlmk.priors`, or a list of them for their sum.
        route: How products A v are formed: "auto", "double_backward", "forward", "rows" or "finite_difference".
        process_group: A `torch.distributed` group whose ranks share the rows of each equation, or "local".
        robust: "huber" or "cauchy": a robust loss, whose scale is one standard deviation of the given noise. A
            list has one, or None, for each equation.
    """

    def __init__(
        self,
        params: ParamsT,
        *,
        num_equations: int = 1,
        delta: Levels | str | None = None,
        noise_std: Levels | None = None,
        tau: float | None = None,
        order: str | Sequence[int] = "cyclic",
        seed: int = 0,
        lr: float = 1.0,
        bounds: tuple[Any, Any] | None = None,
        metric: Any = None,
        prior: Prior | list[Prior] | None = None,
        route: str = "auto",
        process_group: Any = None,
        robust: str | Sequence[str | None] | None = None,
    ) -> None:
        options = cycle_options(num_equations, delta, noise_std, tau, order, seed, route, robust)
        super().__init__(params, {"lr": lr, "bounds": bounds, "metric": metric, "prior": prior}, options, process_group)

    def loss(self, prediction: Tensor, target: Tensor | float = 0.0) -> Tensor:
        """The mean squared error, as `nn.MSELoss()` gives it, which keeps the residual for the next `step`.

        All terms that go through `backward` before a step form one equation r, with mean(r²) equal to the loss.
        """
        return self._reader.terms.loss(prediction, target, self._trainable(may_be_none=True))

    def estimate(self) -> Estimate:
        """The best answer so far. During a finish it differs from `x`, since the parameters then hold trial points."""
        found = self._found_levels() or []
        return Estimate(self.x, noise_std=found if len(found) == self._options["num_equations"] else None)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the gradients, and the loss terms that went into them."""
        super().zero_grad(set_to_none)
        self._reader.terms.forget()
        self._reader.terms.watch(self._trainable(may_be_none=True))

    def step(self, closure: Closure | None = None) -> Any:
        """Visit equation `index`. If this raises, the parameters and the optimizer are as they were before.

        Args:
            closure: Returns the residual (a tensor, or a tuple, list or dict of them); or calls `backward` on a loss
                and returns it. Without one, the terms of `loss` are used. It may be called several times.

        Returns:
            ‖r‖ before the step, detached; or the loss, if the closure returned one.
        """
        # torch's wrapper for hooks and profiling would double the cost of a loped step, so it runs only if needed.
        if private.is_observed(self):
            return self.profile_hook_step(KaczmarzOptimizer._step_or_undo)(self, closure)
        return self._step_or_undo(closure)

    def _step_or_undo(self, closure: Closure | None = None) -> Any:
        # torch's distributed checkpoints step like this, to make an optimizer create its state.
        if closure is None and not self._reader.terms.terms and not any(group["lr"] for group in self.param_groups):
            return None
        run, steps, index = self._run, len(self._history), self.index
        traits = self._traits.get(index)
        undo: Undo = []
        try:
            result = self._step_or_retreat(closure, index, undo)
            self._reader.finish()
            return result
        except BaseException as error:
            for restore in reversed(undo):
                restore()
            self._run = run
            self._history._truncate(steps)
            if traits is None:
                self._traits.pop(index, None)
            else:
                self._traits[index] = traits
            self._reader.terms.release()
            # A GradScaler removes these only after a step that returns.
            for name in ("grad_scale", "found_inf"):
                vars(self).pop(name, None)
            explain(error)
            if isinstance(error, FloatingPointError) and not isinstance(error, MisuseError):
                raise FloatingPointError(
                    f"{error} in equation {index}, cycle {self.cycle}. The parameters are unchanged. Check that "
                    "equation's data and model, and keep the unknown in the model's domain with bounds."
                ) from error
            raise

    def _step_or_retreat(self, closure: Closure | None, index: int, undo: Undo) -> Any:
        steps, failure = len(self._history), None
        while True:
            try:
                result = self._step(closure, index, undo)
                self._note_failure(failure)
                return result
            except UNDEFINED as error:
                if closure is None or len(self._history) > steps or not is_undefined(error) or not self._retreat(undo):
                    raise
                failure = error.with_traceback(None)
                self._reader.terms.discard()

    def _start_at(self, values: Sequence[Tensor], warm: WarmStart) -> None:
        """Before the first step, with one value for each parameter. Their present ones stay x0."""
        space = self._current_space()
        self._run = self._run._replace(centre=space.read())
        for parameter, value in zip(self._trainable(), values, strict=True):
            parameter.detach().copy_(value)
        for block in space.blocks:
            check_feasible(block, "start")
            if block.level_set is not None:
                block.level_set.adopt()

    def _start_again(self) -> None:
        """From the answer, for equations that have changed a little."""
        self._run = self._run.afresh()

    def _update(self, visit: Visit) -> Update:
        """Move the parameters. This is all that a method must define."""
        raise NotImplementedError

    def _prepare(self, visit: Visit) -> None:
        """Called before the gradient is first read. Setting up products A v here saves a backward pass."""

    def _with_loss(self, equation: Equation, index: int) -> Equation:
        """The equation that the steps see."""
        return with_loss(equation, self._options, index)

    def _is_pinned(self) -> bool:
        """Whether a random model must be the same function in every cycle."""
        return False

    def _retreat(self, undo: Undo) -> bool:
        """The model has failed here. If this point was only a trial, go back from it, and say so."""
        return False

    def _read(self, closure: Closure | None, index: int) -> tuple[Equation, Any]:
        """The equation at the present parameters, and the closure's own value."""
        parameters = self._trainable()
        if self._ranks.size > 1 and not self._reader.reads:
            self._check_ranks_agree(parameters)
        scale = vars(self).get("grad_scale", 1.0)
        if scale is None and (closure is not None or self._reader.terms.terms):
            raise MisuseError(
                "The GradScaler's unscale_ was called, which hides the scale of the loss. Leave it out, together with "
                "gradient clipping: the step does not read .grad."
            )
        count, pin = self._options["num_equations"], index if self._is_pinned() else None
        equation, output = self._reader.read(closure, parameters, count, float(scale or 1.0), pin)
        if not equation.rows:
            raise ValueError(f"The residual of equation {index} is empty. Leave out equations that have no data.")
        if not math.isfinite(equation.norm):
            raise FloatingPointError("The residual is not finite")
        return self._with_loss(equation, index), output

    def _step(self, closure: Closure | None, index: int, undo: Undo) -> Any:
        if "found_inf" in vars(self) and not self._ranks.agree(not vars(self)["found_inf"]):
            # The GradScaler has seen an overflow. Like any optimizer this one skips, but it keeps count of the cycle.
            self._record(Step(index, math.nan, math.nan, outcome=Outcome.IDLE), undo)
            return None
        if any(group.get("prior") for group in self.param_groups):
            prepare_priors(self._current_space(), may_warn=not (self._options["finish"] or self._history))
        equation, output = self._read(closure, index)
        result = output
        if output is None or self._reader.form == RESIDUAL:
            result = torch.scalar_tensor(equation.norm, dtype=equation.residual.dtype, device=equation.residual.device)
        cancelled = (
            list(filter(self._reader.terms.is_cancelled, self._trainable())) if self._reader.form == TERMS else []
        )
        if cancelled and len(cancelled) == len(self._trainable()):
            self._record(Step(index, equation.norm, math.nan, outcome=Outcome.IDLE), undo)
            return result
        with outside_autocast(equation.residual.device) as as_called, _frozen(cancelled):
            equation.evaluate = equation.evaluate and as_called(equation.evaluate)
            self._advance(equation, index, undo)
        return result

    def _advance(self, equation: Equation, index: int, undo: Undo) -> None:
        linearized: list[Jacobian] = []

        def linearize(own: Equation = equation) -> Jacobian:
            if not linearized or linearized[-1].equation is not own:
                traits = linearized[-1].traits if linearized else self._traits.get(index, _UNKNOWN)
                linearized.append(
                    Jacobian(own, self._current_space(), traits, len(self._history), self._options["route"])
                )
            return linearized[-1]

        level = self._level(equation, index, linearize)
        step = self._visit(Step(index, equation.norm, level.threshold), equation, level, linearize, undo)
        for jacobian in linearized:
            self._note_failure(jacobian.equation.any_failure)
            jacobian.close()
            self._traits[index] = jacobian.traits
            step = step._replace(
                forward_passes=step.forward_passes + jacobian.equation.evaluations - 1,
                derivative_passes=step.derivative_passes + jacobian.passes,
            )
        self._record(step, undo)

    def _visit(self, step: Step, equation: Equation, level: Tolerance, linearize: Linearize, undo: Undo) -> Step:
        if step.residual < step.threshold:
            return step
        if step.residual == 0:
            return step._replace(outcome=Outcome.KEPT, finding=Finding.EXACT)
        if not any(group["lr"] for group in self.param_groups):
            return step._replace(outcome=Outcome.IDLE)
        visit = Visit(step.equation, linearize(), *level)
        undo.append(visit.restore)
        return self._active_step(step, visit)

    def _record(self, step: Step, undo: Undo) -> None:
        self._history._append(step)
        if len(self._history) % self._options["num_equations"] == 0:
            self._end_cycle(self._history[-self._options["num_equations"] :], undo)

    def _note_failure(self, error: BaseException | None) -> None:
        """Warn once that the model has raised at a trial point, unless it said so in the intended way."""
        if error is not None and not isinstance(error, _OUTSIDE_DOMAIN) and not self._reader.has_failed:
            self._reader.has_failed = True
            warnings.warn(
                f"The model raised {type(error).__name__} ({error!s:.200}) at a point that was only being tried, and a "
                "shorter step was taken. Give bounds to keep the unknown in its domain.",
                stacklevel=2,
            )

    def _level(self, equation: Equation, index: int, linearize: Linearize) -> Tolerance:
        if self._options["delta"] != "auto":
            return given_level(self._options, index, equation, self._traits.get(index, _UNKNOWN), linearize)
        if equation.norm == 0:
            return Tolerance()
        jacobian = linearize()
        level, found_levels = found_level(self._options, index, jacobian, self._run.found_levels)
        self._run = self._run._replace(found_levels=found_levels)
        return level

    def _active_step(self, step: Step, visit: Visit) -> Step:
        if self.converged and (step.threshold > 0 or step.residual > 2 * self._largest_residual_of_last_cycle()):
            # The problem has changed, and what was learned about the old one would mislead.
            self._run = self._run.afresh()
        run = self._run
        if self._reader.form == RESIDUAL and self.cycle < 2:
            refuse_stale_graph(visit, self._reader.first_new_node)
        self._prepare(visit)
        finding, update = Finding.NONE, Update()
        is_stuck = has_no_gradient(visit)
        if is_stuck or run.progress.inspecting:
            first_norm = self._history[0].residual if self._history else step.residual
            finding = inspect(visit, run.progress, first_norm, self._reader.form == LOSS)
        if not is_stuck and finding != Finding.EXACT:
            update = self._update(visit)
        # A finish minimizes the penalty itself, and plain sweeps bring it near the data sooner.
        if visit.moved and self._regularizer.nonsmooth and not self._options["finish"]:
            update = update._replace(memory=(update.memory or {}) | bregman_step(visit, self._regularizer, run.memory))
        if update.is_stationary and finding != Finding.NEARLY_EXACT:
            finding = Finding.NO_REDUCTION
        self._run = self._run._replace(
            memory={**run.memory, **update.memory} if update.memory else run.memory,
            verdict=Verdict() if visit.moved else run.verdict,
            progress=run.progress._replace(start=visit.origin) if run.progress.start is None else run.progress,
        )
        outcome = Outcome.MOVED if visit.moved else Outcome.KEPT
        step = step._replace(alpha=update.alpha, inner_steps=update.inner_steps, kind=update.kind)
        return step._replace(outcome=outcome, finding=finding)

    def _end_cycle(self, steps: list[Step], undo: Undo) -> None:
        self._judge(steps)
        self._doubt_exact_fit()
        self._sharpen(undo)

    def _judge(self, steps: list[Step]) -> None:
        """By the stopping rules that all methods share."""
        if self._run.progress.start is not None:
            self._current_space()
        run, outcomes = self._run, {step.outcome for step in steps}
        if outcomes == {Outcome.LOPED}:
            self._run = run._replace(verdict=stopping.all_loped(self.cycle == 1, self._found_levels()))
        elif Outcome.IDLE in outcomes:
            self._run = run._replace(verdict=Verdict(), progress=run.progress._replace(start=None))
        else:
            space, progress = self._current_space(), run.progress
            progress = progress if progress.start is None else stopping.follow(progress, steps, space.read(), space.eps)
            self._run = run._replace(verdict=stopping.judge(steps, progress), progress=progress)

    def _doubt_exact_fit(self) -> None:
        if self._run.verdict == stopping.ROUNDING_LEVEL and self._options["delta"] == "auto":
            verdict = Verdict(Status.STALLED, f"The run has stalled. {stopping.NO_NOISE_SHOWN}")
            self._run = self._run._replace(verdict=verdict)

    def _sharpen(self, undo: Undo) -> bool:
        """Says whether a level set has gone on to its next stage, so that the run starts afresh."""
        if self._space is None or not (self._space.level_sets and sharpen(self._current_space(), self.status, undo)):
            return False
        self._run = self._run.afresh()._replace(found_levels=self._run.found_levels._replace(start=None))
        return True

    def _found_levels(self) -> list[float] | None:
        """For `delta="auto"`, the standard deviation in each equation that shows one."""
        found = sorted(self._run.found_levels.by_equation.items())
        return [std for _, (std, _) in found if std is not None] if self._options["delta"] == "auto" else None

    def _largest_residual_of_last_cycle(self) -> float:
        return max(step.residual for step in self._history[-self._options["num_equations"] :])


@contextmanager
def _frozen(parameters: list[Tensor]) -> Iterator[None]:
    try:
        for parameter in parameters:
            parameter.requires_grad_(False)
        yield
    finally:
        for parameter in parameters:
            parameter.requires_grad_()


private.adopt_steps(KaczmarzOptimizer)
