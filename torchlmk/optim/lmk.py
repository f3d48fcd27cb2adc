"""The loping Levenberg-Marquardt-Kaczmarz method."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchlmk.derivatives.adjoint import Traits
from torchlmk.derivatives.equation import Equation
from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.derivatives.sparsity import has_short_rows
from torchlmk.errors import MisuseError
from torchlmk.objective.evaluation import rademacher_probe
from torchlmk.objective.noise import constraints_of
from torchlmk.objective.summary import Summary
from torchlmk.optim.auto.best import Best, Standing
from torchlmk.optim.auto.cycle import Cycle, Problem, is_level_open
from torchlmk.optim.auto.engine import Engine
from torchlmk.optim.auto.survey import Survey, may_be_large_fit, replaces_sweeps
from torchlmk.optim.auto.sweeps import Sweeps, WarmStart
from torchlmk.optim.auto.trust_region_step import policy_for
from torchlmk.optim.base import KaczmarzOptimizer, Levels, Linearize, Undo
from torchlmk.optim.estimate import Estimate
from torchlmk.optim.forms.reader import LOSS
from torchlmk.optim.full_batch.levenberg_marquardt import MOST_UNKNOWNS
from torchlmk.optim.full_batch.path import WEAK_PROBE
from torchlmk.optim.full_batch.stage import FullBatch
from torchlmk.optim.levels import Tolerance, noisy_entries, without_outliers
from torchlmk.optim.options import inner_options, number
from torchlmk.optim.unguarded import constant_step, exact_policy, hanke_update
from torchlmk.optim.visit import Update, Visit
from torchlmk.priors.base import Prior
from torchlmk.rules.record import Kind, Outcome, Step
from torchlmk.rules.status import Status
from torchlmk.rules.stopping import Progress, Verdict
from torchlmk.rules.verdicts import CHANGING

#: An lr of at most this, for so many steps, is pointed out. A convention.
_SMALL_LR, _SMALL_LR_STEPS = 0.05, 20


class LMKOptimizer(KaczmarzOptimizer):
    """Loping Levenberg-Marquardt-Kaczmarz. Step k visits one equation, with r = F(x) − y and A = F'(x):

        if ‖r‖ ≥ τ δ:   x ← x − lr · (A*A + αI)⁻¹ A* r      otherwise the step is loped

    The run has converged after the first whole cycle in which every step was loped. The arguments that are not listed
    here are those of `KaczmarzOptimizer`.

    Args:
        alpha: A number gives the paper's step, exactly and with no safeguard. "hanke" takes the α with
            ‖r + A h‖ = q‖r‖. "auto" aims at the noise level, checks each step against the model, and needs no tuning.
        q: For `alpha="hanke"`.
        cg_steps: At most this many CG steps from h = 0. None lets the shape of the equation decide the inner solve.
        cg_tol: The relative tolerance of the inner solve. None means rounding level or, for `alpha="auto"`, as many
            steps as pay off.
        finish: Go on from the noise level to the best estimate that the data allow, as `solve` does. It needs
            `alpha="auto"` and no `tau`. Until `status` is no longer `RUNNING`, the parameters hold trial points.
    """

    method = "lmk"
    _constant_lr = 1.0, 0  # and for how many steps
    _has_warned_of_lr = False

    def __init__(
        self,
        params: ParamsT,
        *,
        num_equations: int = 1,
        delta: Levels | str | None = None,
        noise_std: Levels | None = None,
        tau: float | None = None,
        alpha: float | str = "auto",
        q: float = 0.6,
        cg_steps: int | None = None,
        cg_tol: float | None = None,
        order: str | Sequence[int] = "cyclic",
        seed: int = 0,
        lr: float = 1.0,
        bounds: tuple[Any, Any] | None = None,
        metric: Any = None,
        prior: Prior | list[Prior] | None = None,
        route: str = "auto",
        process_group: Any = None,
        robust: str | Sequence[str | None] | None = None,
        finish: bool = False,
    ) -> None:
        own = {"alpha": number("alpha", alpha, 0, words=("auto", "hanke")), "q": number("q", q, 0, 1)}
        if not isinstance(finish, bool):
            raise TypeError(f"finish must be True or False, got {finish!r}.")
        if finish and (tau is not None or own["alpha"] != "auto"):
            raise ValueError(
                f"finish=True goes on beyond the noise level, but tau={tau!r} with alpha={alpha!r} asks for sweeps "
                "that stop there. Leave out either finish, or tau and alpha."
            )
        super().__init__(
            params,
            num_equations=num_equations,
            delta=delta,
            noise_std=noise_std,
            tau=tau,
            order=order,
            seed=seed,
            lr=lr,
            bounds=bounds,
            metric=metric,
            prior=prior,
            route=route,
            process_group=process_group,
            robust=robust,
        )
        if not finish and self._options["delta"] == "auto" and not all(self._options["noise_std"] or ()):
            raise ValueError("A constraint beside delta='auto' needs finish=True. Or give the noise level.")
        self._options |= own | inner_options(cg_steps, cg_tol) | {"finish": finish}
        if tau is None and own["alpha"] == "auto":
            self._options["tau"] = None

    def estimate(self) -> Estimate:
        """The best answer so far. During a finish it differs from `x`, since the parameters then hold trial points."""
        if self._run.engine is None and self._run.summary is None:
            return super().estimate()
        # This comes first, since a change of the parameters ends the run.
        regularizer = self._current_regularizer()
        run, best, stage, has_finish = self._run, self._engine.best_so_far, self._engine.stage, self._options["finish"]
        if best is None and run.summary is not None and run.centre is not None:
            best = Best(run.summary.solution(self._options, regularizer, run.centre))
        if best is None:
            swept = stage.best if isinstance(stage, Sweeps) and has_finish and self.status is Status.RUNNING else None
            return super().estimate() if swept is None else Estimate(self._x_at(swept.point))
        objective, x = best.solution.objective, self._x_at(best.solution.point)
        if not has_finish or best.standing is Standing.SWEPT:
            return Estimate(x, noise_std=objective.noise.found_stds)
        weight, priors = objective.reported(best.solution.point)
        return Estimate(x, weight, objective.noise.found_stds, priors, run.summary or Summary.of(best.solution))

    def _start_at(self, values: Sequence[Tensor], warm: WarmStart) -> None:
        super()._start_at(values, warm)
        self._survey(warm)

    def _start_again(self) -> None:
        weight, summary = self.estimate().weight, self._run.summary
        super()._start_again()
        self._survey(WarmStart(weight, summary.length if summary and self._regularizer.has_open_length else None))

    def _survey(self, warm: WarmStart) -> None:
        """In place of sweeps, which would leave a good start."""
        if replaces_sweeps(self._options, self._current_regularizer(), has_start=True):
            survey = Survey(warm, may_be_sparse=may_be_large_fit(self._options, self._regularizer))
            self._run = self._run._replace(engine=Engine(survey))

    def _x_at(self, point: Tensor) -> Any:
        space = self._current_space()
        present = space.read()
        try:
            space.write(point, keep_graph=True)
            return self.x
        finally:
            space.write(present, keep_graph=True)

    @property
    def _engine(self) -> Engine:
        return self._run.engine or Engine()

    def _with_loss(self, equation: Equation, index: int) -> Equation:
        stage = self._engine.stage
        if isinstance(stage, FullBatch):
            return stage.solver.objective.noise.equation_with_loss(equation, index)
        if isinstance(stage, Sweeps) and self._options["robust"] and self._options["finish"]:
            return without_outliers(equation, self._options, index)
        return super()._with_loss(equation, index)

    def _is_pinned(self) -> bool:
        return self._options["finish"] and not self._engine.is_sweeping

    def _level(self, equation: Equation, index: int, linearize: Linearize) -> Tolerance:
        if not self._options["finish"]:
            return super()._level(equation, index, linearize)
        if self._reader.form == LOSS:
            raise MisuseError(
                "finish=True needs the residuals, and this closure gives only a loss. Return the residual, or compute "
                "the loss with optimizer.loss."
            )
        if index in constraints_of(self._options):
            # Sweeps that aimed at an exact equation would never come to their end, so it is left to the finish.
            return Tolerance(math.inf, math.inf, equation.rows)
        is_open = is_level_open(self._options, self._current_regularizer())
        level = Tolerance(0.0) if is_open else super()._level(equation, index, linearize)
        if level.entries or level.noise is None:
            return level
        return level._replace(entries=noisy_entries(equation, self._traits.get(index, Traits()), linearize))

    def _visit(self, step: Step, equation: Equation, level: Tolerance, linearize: Linearize, undo: Undo) -> Step:
        if self._options["alpha"] != "auto":
            return super()._visit(step, equation, level, linearize, undo)
        entries = level.entries or equation.rows
        engine = self._run.engine or self._first_engine(linearize)
        if engine.entries.get(step.equation) != entries:
            engine = engine._replace(entries=engine.entries | {step.equation: entries})
            self._run = self._run._replace(engine=engine)
        if isinstance(engine.stage, FullBatch):
            return self._accumulate(step, linearize())
        if isinstance(engine.stage, Survey):
            assert self._run.centre is not None
            survey = engine.stage.visit(
                linearize(), self._regularizer, self._run.centre, self._options["num_equations"]
            )
            self._run = self._run._replace(engine=engine._replace(stage=survey))
        if not isinstance(engine.stage, Sweeps):
            return step._replace(outcome=Outcome.EVALUATED, kind=Kind.CLOSING)
        if engine.stage.is_probed and level.noise and step.residual >= step.threshold:
            shift = rademacher_probe(equation, step.equation, entries) * (WEAK_PROBE * level.noise / math.sqrt(entries))
            linearize = partial(linearize, equation.mapped(lambda residual: residual - shift))
            level = level._replace(noise=level.noise * math.hypot(1, WEAK_PROBE))
        return super()._visit(step, equation, level, linearize, undo)

    def _first_engine(self, linearize: Callable[[], Jacobian] | None = None) -> Engine:
        """It looks for a sparse fit only if it can `linearize` an equation whose step has not begun."""
        space, regularizer = self._current_space(), self._regularizer
        point, centre = space.read(), self._run.centre
        # Early stopping counts the noise that has been fitted, so it must see all steps from x0.
        may_stop_early = space.size > MOST_UNKNOWNS and regularizer.is_default and not regularizer.is_empty
        is_probed = self._options["finish"] and may_stop_early and (centre is None or torch.equal(centre, point))
        may_be_fit = may_be_large_fit(self._options, regularizer)
        may_be_sparse = may_be_fit and linearize is not None and has_short_rows(linearize())
        is_surveyed = may_be_sparse or replaces_sweeps(self._options, regularizer)
        engine = Engine(Survey(may_be_sparse=may_be_sparse) if is_surveyed else Sweeps(is_probed=is_probed))
        self._run = self._run._replace(engine=engine, centre=point if centre is None else centre, summary=None)
        return engine

    def _accumulate(self, step: Step, jacobian: Jacobian) -> Step:
        """This equation's share of a full-batch evaluation, unless a change of the parameters has ended the stage."""
        engine = self._engine
        if not isinstance(stage := engine.stage, FullBatch):
            return step._replace(outcome=Outcome.IDLE)
        self._run = self._run._replace(engine=engine._replace(stage=stage.visit(jacobian, step.equation)))
        if not self._options["finish"]:
            return step._replace(outcome=Outcome.KEPT, kind=stage.solver.kind)
        is_loped = stage.solver.kind is Kind.CLOSING and step.threshold > 0
        return step._replace(outcome=Outcome.EVALUATED if is_loped else Outcome.FINISH, kind=stage.solver.kind)

    def _prepare(self, visit: Visit) -> None:
        if self._options["alpha"] != "auto":
            exact_policy(self._options["cg_steps"]).prepare(visit.jacobian)
        elif not (isinstance(sweeps := self._engine.stage, Sweeps) and sweeps.will_project(visit, self._options)):
            policy_for(self._options["cg_steps"], visit.noise).prepare(visit.jacobian)

    def _update(self, visit: Visit) -> Update:
        alpha, cg_steps, cg_tol = self._options["alpha"], self._options["cg_steps"], self._options["cg_tol"]
        if alpha == "auto":
            engine, update = (self._run.engine or self._first_engine()).sweep(visit, self._options, self._regularizer)
            self._run = self._run._replace(engine=engine)
            self._watch_lr(visit.space.pace)
            return update
        if alpha == "hanke":
            return hanke_update(visit, self._options["q"], cg_steps, cg_tol)
        step, inner_steps = constant_step(visit, alpha, cg_steps, cg_tol)
        visit.take(step)
        return Update(alpha, inner_steps)

    def _watch_lr(self, lr: float) -> None:
        """Frameworks pass a learning rate that suits Adam, with which these steps lead nowhere."""
        former, steps = self._constant_lr
        self._constant_lr = lr, steps + 1 if lr == former else 1
        is_meant = self._has_warned_of_lr or self.param_groups[0].get("is_lr_meant")
        if self._constant_lr[1] == _SMALL_LR_STEPS and lr <= _SMALL_LR and not is_meant:
            warnings.warn(
                f"lr={lr:g} shortens every step to that share of its length, and holds the run back. This optimizer "
                "finds its own step length: pass lr=1, also to a framework that has a default of its own.",
                stacklevel=2,
            )
            self._has_warned_of_lr = True

    def _retreat(self, undo: Undo) -> bool:
        # A loaded engine's regularizer has yet to be bound.
        self._current_space()
        if (engine := self._run.engine) is None or (retreat := engine.after_failure()) is None:
            return False
        self._run = self._run._replace(engine=retreat[0])
        self._move(retreat[1], undo)
        return True

    def _end_cycle(self, steps: list[Step], undo: Undo) -> None:
        if self._options["alpha"] != "auto":
            return super()._end_cycle(steps, undo)
        space = self._current_space()
        start, was_sweeping = self._run.progress.start, self._engine.is_sweeping
        if was_sweeping:
            self._judge(steps)
        run = self._run
        is_skipped = any(step.outcome == Outcome.IDLE for step in steps)
        if run.engine is None or run.centre is None or (was_sweeping and is_skipped):
            return None
        if self._options["finish"] and len(run.engine.entries) < len(steps):
            # The engine has restarted in mid-cycle, and a finish must know every equation.
            self._run = run._replace(verdict=Verdict())
            return None
        end = space.read()
        problem = Problem(self._options, self._regularizer, run.centre, run.engine.entries)
        cycle = Cycle(problem, steps, end if start is None else start, end, self._reader.form == LOSS)
        transition = run.engine.end_cycle(cycle, run.verdict)
        self._run = run._replace(verdict=transition.verdict)
        if was_sweeping and self._sharpen(undo):
            return None
        if transition.result is not None:
            transition = transition.engine.following(transition.result, cycle)
        engine, point, verdict, _, answer = transition
        if type(engine.stage) is not type(run.engine.stage):
            run = run._replace(memory={}, progress=Progress(), summary=answer and Summary.of(answer))
        self._run = run._replace(engine=engine, verdict=verdict)
        if point is not end:
            self._move(point, undo)
        if answer is None:
            self._doubt_exact_fit()
        elif self._options["finish"] and verdict.message.endswith(CHANGING):
            warnings.warn(CHANGING, stacklevel=2)

    def _move(self, point: Tensor, undo: Undo) -> None:
        space = self._current_space()
        former = space.read()
        undo.append(lambda: space.write(former))
        space.write(point)
