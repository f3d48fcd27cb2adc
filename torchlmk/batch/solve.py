"""One small fit for each pixel, voxel or curve."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchlmk.batch.descent import Ends, descend, pool_size
from torchlmk.batch.errors import Errors, errors_at
from torchlmk.batch.implicit import with_gradients
from torchlmk.batch.problems import Problems, as_batch, parts_of
from torchlmk.driver.inference import outside_inference
from torchlmk.driver.solve import ProgressBar
from torchlmk.driver.system import as_models
from torchlmk.driver.tensors import device_of
from torchlmk.objective.losses import LOSSES
from torchlmk.optim.forms.autocast import outside_autocast
from torchlmk.optim.options import number, whole_number, word
from torchlmk.rules.stopping import FIT_ACCURACY
from torchlmk.space.ranks import join_ranks

#: The implicit function theorem holds only at the minimum itself.
_EXACT = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class Fits:
    """What `solve_batch` returns. Everything has a leading axis that counts the problems.

    Attributes:
        x: The estimates, in the form of x0.
        std: Their standard deviations, in the same form. Infinite for an unknown that is undetermined or on a bound,
            and for all of a problem that did not reach a minimum.
        covariance: Of each problem's entries, flattened and in the order of the names. A complex entry counts as two.
        reduced_chi_square: ‖r/σ‖² for each degree of freedom that is left; without a noise level, ‖r‖² for each.
        converged: Whether the problem is at a minimum that determines its unknowns, and bears out a given noise level.
        cycles: The steps that it has tried.
    """

    x: Any
    std: Any
    covariance: Tensor
    reduced_chi_square: Tensor
    converged: Tensor
    cycles: Tensor

    def __repr__(self) -> str:
        return f"Fits({int(self.converged.sum())} of {len(self.converged)} converged)"


def solve_batch(
    models: Iterable[Any],
    data: Any,
    x0: Any,
    *,
    inputs: Any = None,
    noise_std: Any = None,
    delta: Any = None,
    bounds: Any = None,
    loss: str = "squares",
    missing: str = "raise",
    differentiable: bool = False,
    max_cycles: int = 200,
    progress: bool | None = None,
    process_group: Any = None,
) -> Fits:
    """Fit the same models to B independent sets of data, each without regularization and with its own error bars.

    Each tensor or array in `x0`, `inputs` and `noise_std` has a leading axis of B or 1. A Python number, or a flat list
    of them, serves all problems. A problem that fails is marked, and touches no other.

    Args:
        models: Callables for one problem, which `torch.func.vmap` must be able to map.
        data: For each model, its data with a leading axis of B.
        x0: The initial guesses: a tensor, or dicts and tuples of them.
        inputs: If given, a model is called as `model(x, inputs)`, with its problem's part.
        noise_std: As for `solve`.
        delta: As for `solve`: the norm of each equation's noise, or "auto" for a factor that each problem's data give.
        bounds: As for `solve`, for one problem or with a leading axis of B. Equal bounds fix an unknown.
        loss: As for `solve`, but one for all equations.
        missing: "omit" leaves out NaN in the data or errors. Otherwise NaN marks its problem as failed.
        differentiable: Let `x` carry gradients to the data, the errors, the inputs and all that the models use.
        max_cycles: The most steps for one problem.
        progress: Whether to show a progress bar; None shows one on a terminal.
        process_group: A `torch.distributed` group whose ranks share the problems, or "local". Each rank passes all of
            them, and gets all results.
    """
    models, data, max_cycles = as_models(models), list(data), whole_number("max_cycles", max_cycles, 0)
    if len(data) != len(models):
        raise ValueError(
            f"There are {len(models)} models but {len(data)} entries in data. Give one entry for each model, with all "
            "problems along its first axis; for one model, pass [model] and [data]."
        )
    stds = _stds(noise_std, delta, data, word("loss", loss, [*LOSSES, "poisson"]))
    omits = word("missing", missing, ("raise", "omit")) == "omit"
    is_given = (stds is not None or loss == "poisson") and not isinstance(delta, str)
    # Autocast would round the models far above most noise levels.
    with outside_inference(), outside_autocast(device_of([x0, data]) or torch.device("cpu")):
        problems = Problems(models, data, x0, inputs, bounds, stds, omits=omits)
        if loss == "poisson" and problems.has_other_than_counts():
            raise ValueError(
                "With loss='poisson' the data must be counts. Do not subtract a background: add it to the model."
            )
        layout, accuracy = problems.layout, _EXACT if differentiable else FIT_ACCURACY
        ranks = join_ranks(process_group, layout.start.device)
        own = torch.arange(problems.count, device=layout.start.device).tensor_split(ranks.size)[ranks.rank]
        with torch.no_grad(), ProgressBar(progress, ranks.rank, total=len(own), unit=" fits") as bar:
            fit = partial(_fit, problems, own, loss, accuracy, max_cycles, bar, is_given=is_given)
            x, is_minimum, *others = map(ranks.stack, ranks.together(fit))
        if differentiable and torch.is_grad_enabled():
            x = with_gradients(problems, x, is_minimum, loss)
        x, cycles, covariance, chi_square, converged = (part.to(layout.device) for part in (x, *others))
    std = layout.shaped(covariance.diagonal(0, 1, 2).sqrt(), as_sizes=True)
    return Fits(layout.shaped(x), std, covariance, chi_square, converged, cycles)


def _fit(
    problems: Problems, own: Tensor, loss: str, accuracy: float, max_cycles: int, bar: ProgressBar, *, is_given: bool
) -> list[Tensor]:
    """For the problems `own`: x, whether it is a minimum, the cycles, and the `Errors`."""
    x, cycles = problems.layout.start[own], torch.zeros_like(own)
    if loss == "cauchy":
        # Far from the solution every entry is an outlier, and Cauchy's loss would discount them all.
        bar.reset(2 * len(own))
        x, _, cycles, _ = descend(problems, own, x, "huber", FIT_ACCURACY, max_cycles, bar.update)
    ends = descend(problems, own, x, loss, accuracy, max_cycles, bar.update)
    x, is_minimum, cycles = ends.x, ends.is_minimum, cycles + ends.cycles
    again = torch.arange(len(own) * (loss == "poisson"), device=own.device)
    while len(again) and len(again := _below_floors(problems, x, own, again)):
        x[again], is_minimum[again], more, _ = descend(problems, own[again], x[again], loss, accuracy, max_cycles, int)
        cycles[again] += more
    errors = Errors(x.new_empty(*x.shape, x.shape[1]), x.new_empty(len(x)), torch.empty_like(is_minimum))
    for rows in (slice(first, first + pool_size(problems)) for first in range(0, len(own), pool_size(problems))):
        found = errors_at(problems, Ends(*(part[rows] for part in ends)), own[rows], loss, is_given=is_given)
        for whole, part in zip(errors, found, strict=True):
            whole[rows] = part
    return [x, is_minimum, cycles, *errors]


def _below_floors(problems: Problems, x: Tensor, own: Tensor, places: Tensor) -> Tensor:
    """Those of these `places` whose counts must be fitted again, with the floors that this has lowered."""
    return torch.cat([part[problems.lower_floors(x[part], own[part])] for part in places.split(pool_size(problems))])


def _stds(noise_std: Any, delta: Any, data: list[Any], loss: str) -> list[Any] | None:
    """An entry for each equation; None if the noise is unknown, or that of counts."""
    is_norm = delta is not None and not (isinstance(delta, str) and word("delta", delta, ["auto"]))
    if sum([noise_std is not None, is_norm, loss == "poisson"]) > 1:
        raise ValueError("Give one of noise_std, delta and loss='poisson'. Only delta='auto' goes with the others.")
    if LOSSES.get(loss) and not (is_norm or (noise_std is not None and delta is None)):
        raise ValueError(f"The loss {loss!r} takes its scale from the noise. Give noise_std or delta, and no 'auto'.")
    if (levels := delta if is_norm else noise_std) is None:
        return None
    levels = list(levels) if isinstance(levels, list | tuple) else [levels] * len(data)
    if len(levels) != len(data):
        raise ValueError(f"The noise has {len(levels)} entries, but there are {len(data)} models. Give one for each.")
    if not is_norm:
        return levels
    return [number("delta", level, 0) / _measured(own).sqrt() for level, own in zip(levels, data, strict=True)]


def _measured(data: Any) -> Tensor:
    """How many real numbers each problem has in one equation."""
    parts = (as_batch(part, "data") for part in parts_of(data).values())
    counts = [(~part.isnan()).reshape(len(part), -1).sum(1) * (1 + part.is_complex()) for part in parts]
    return torch.stack(counts).sum(0).clamp(min=1).cpu().double()
