"""Levenberg-Marquardt steps on a pool of problems. One that has ended leaves it, and another takes its place."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchlmk.batch.problems import Problems
from torchlmk.devices import memory_budget
from torchlmk.objective.losses import PREDICTED_SHARE
from torchlmk.rules.damping import ACCEPTED, POOR, change_after
from torchlmk.rules.stopping import resolution_of

#: A pool's derivatives have about so many entries, which keeps them near a CPU's cache. An accelerator is kept
#: busy by as many as its memory budget allows, at so many bytes each.
_POOL_ENTRIES, _BYTES_PER_ENTRY = 2**19, 32
#: The first α, and one that no longer leaves a step, for columns of unit length.
_FIRST_ALPHA, _HOPELESS = 0.01, 1e12
#: Keeps the normal equations of a singular problem solvable.
RIDGE = 1e-14
#: Where no step succeeds any more, a predicted reduction of this many times the tolerance counts as none. Empirical.
_SLACK = 100
#: So many steps in a row that each gain less than the tolerance end a problem. In fewer, α can fall to the ridge.
#: Until it has, the problem goes on if more is left than fitting noise explains: so many σ² for each unknown.
_MOST_STAGNANT, _NOISE_GAIN = 15, 5


class Pool(NamedTuple):
    """Each tensor has a row for each problem in it."""

    which: Tensor
    trial: Tensor
    point: Tensor  # the best so far
    gram: Tensor  # of [A r] there
    columns: Tensor  # the longest so far (Moré, 1978)
    alpha: Tensor
    predicted: Tensor  # the reduction that the trial should bring
    curvature: Tensor  # along the way to it
    cycles: Tensor
    resolution: Tensor  # below this reduction, the computed misfit says nothing
    tolerance: Tensor  # a reduction that counts as none
    stagnant: Tensor  # the steps since one gained more

    @classmethod
    def at(cls, which: Tensor, start: Tensor) -> "Pool":
        zeros = start.new_zeros(len(start), dtype=torch.float64)
        gram = zeros.new_zeros(len(start), *[start.shape[1] + 1] * 2)
        gram[:, -1, -1] = math.inf
        columns, never = 0 * gram[:, 0, 1:], 0 * which
        return cls(which, start, start, gram, columns, zeros + _FIRST_ALPHA, zeros, zeros, never, zeros, zeros, never)

    @property
    def is_stuck(self) -> Tensor:
        """As on the way to a minimum at infinity, where data without a signal often have theirs."""
        return ~(self.alpha < _HOPELESS) | (self.stagnant >= _MOST_STAGNANT)

    def keeping(self, mask: Tensor) -> "Pool":
        rows = mask.nonzero()[:, 0]
        return Pool(*(part[rows] for part in self))


class Ends(NamedTuple):
    x: Tensor
    is_minimum: Tensor
    cycles: Tensor
    gram: Tensor  # of [A r] at x


def pool_size(problems: Problems) -> int:
    device = problems.layout.device
    entries = _POOL_ENTRIES if device.type == "cpu" else memory_budget(device) // _BYTES_PER_ENTRY
    return max(16, entries // (problems.rows * (problems.layout.start.shape[1] + 1)))


def descend(
    problems: Problems,
    own: Tensor,
    start: Tensor,
    loss: str,
    accuracy: float,
    max_cycles: int,
    report: Callable[[int], object],
) -> Ends:
    """For the problems `own`, to this `accuracy` as a share of σ². `report` gets how many have just ended."""
    grams = start.new_empty(len(own), *[start.shape[1] + 1] * 2, dtype=torch.float64)
    ends = Ends(start.clone(), torch.zeros_like(own, dtype=torch.bool), torch.zeros_like(own), grams)
    places, size = torch.arange(len(own), device=own.device), pool_size(problems)
    pool, entered = Pool.at(places[:0], start[:0]), 0
    while len(pool.which) or entered < len(own):
        if entered < len(own) and len(pool.which) <= size // 2:
            new = slice(entered, entered := entered + size - len(pool.which))
            pool = Pool(*map(torch.cat, zip(pool, Pool.at(places[new], start[new]), strict=True)))
        which = own[pool.which]
        pool = _tell(pool, problems.linearized(pool.trial, which, loss))
        pool, is_minimum = _ask(pool, problems, which, accuracy, is_robust=loss in ("huber", "cauchy"))
        is_over = is_minimum | (pool.cycles > max_cycles) | pool.is_stuck | ~pool.gram[:, -1, -1].isfinite()
        if len(rows := is_over.nonzero()[:, 0]):
            over = pool.which[rows]
            for whole, part in zip(ends, (pool.point, is_minimum, pool.cycles - 1, pool.gram), strict=True):
                whole[over] = part[rows]
            pool = pool.keeping(~is_over)
            report(len(over))
    return ends


def _resolution(pool: Pool, eps: float) -> Tensor:
    rounding = eps * (pool.point * pool.gram.diagonal(0, 1, 2)[:, :-1].sqrt()).norm(dim=1)
    return resolution_of(eps, pool.gram[:, -1, -1], rounding) + rounding**2


def _tell(pool: Pool, system: Tensor) -> Pool:
    gram, is_first = system @ system.mT, pool.cycles == 0
    actual = (pool.gram[:, -1, -1] - gram[:, -1, -1]).where(gram.sum((1, 2)).isfinite(), -math.inf)
    ratio = (actual / pool.predicted).where((actual - pool.predicted).abs() > pool.resolution / 2, 1.0)
    # The start is taken wherever the model is finite, and leaves α alone.
    ratio = ratio.where(pool.predicted > 0, -1.0).masked_fill(is_first & (actual > 0), POOR)
    divisor, rise = change_after(ratio)
    is_taken = ratio >= ACCEPTED
    gram = gram.where(is_taken[:, None, None], pool.gram)
    return pool._replace(
        point=pool.trial.where(is_taken[:, None], pool.point),
        gram=gram,
        columns=pool.columns.maximum(gram.diagonal(0, 1, 2)[:, :-1].sqrt()),
        alpha=(pool.alpha / divisor + rise * pool.curvature).clamp(min=RIDGE),
        cycles=pool.cycles + 1,
        stagnant=(pool.stagnant + 1).masked_fill_(actual > pool.tolerance, 0),
    )


def _ask(pool: Pool, problems: Problems, which: Tensor, accuracy: float, *, is_robust: bool) -> tuple[Pool, Tensor]:
    """With the next trial; and whether each problem is at its minimum."""
    point, (low, high) = pool.point, (problems.layout.low[which], problems.layout.high[which])
    matrix, gradient, misfit = pool.gram[:, :-1, :-1], pool.gram[:, :-1, -1], pool.gram[:, -1, -1]
    is_free = ~(((point <= low) & (gradient >= 0)) | ((point >= high) & (gradient <= 0)))
    trial = (point + _step(matrix, gradient, pool.columns, is_free, pool.alpha[:, None])).to(point).clamp(low, high)
    step = (trial - point).double()
    slope, quadratic = -(gradient * step).sum(1), (step[:, None] @ matrix @ step[..., None]).view(-1)
    lengths = (step * pool.columns).square().sum(1)
    curvature = (quadratic / lengths).nan_to_num(1.0) + pool.alpha
    variance = (misfit / problems.rows).clamp(max=PREDICTED_SHARE if is_robust else math.inf)
    tolerance = (resolution := _resolution(pool, problems.eps)).maximum(accuracy * variance)
    pool = pool._replace(
        trial=trial, predicted=2 * slope - quadratic, curvature=curvature, resolution=resolution, tolerance=tolerance
    )
    is_minimum, is_stuck = torch.zeros_like(is_free[:, 0]), pool.is_stuck
    # Only the undamped step shows whether anything is left. It is formed once the predicted reduction is small.
    if len(near := ((pool.predicted <= tolerance) | is_stuck).nonzero()[:, 0]):
        matrix, gradient = matrix[near], gradient[near]
        undamped = _step(matrix, gradient, matrix.diagonal(0, 1, 2).sqrt(), is_free[near], RIDGE)
        left = -(gradient * undamped).sum(1)
        is_minimum[near] = left <= tolerance[near] * torch.where(is_stuck[near], _SLACK, 1)
        pool.stagnant[near] *= (left <= _NOISE_GAIN * point.shape[1] * variance[near]) | (pool.alpha[near] <= RIDGE)
    return pool, is_minimum & misfit.isfinite()


def _step(matrix: Tensor, gradient: Tensor, columns: Tensor, is_free: Tensor, alpha: Tensor | float) -> Tensor:
    scaling = (1 / columns).where(is_free & (columns > 0), 0.0)
    scaled = matrix * scaling[:, None] * scaling[..., None]
    scaled.diagonal(0, 1, 2).add_(alpha)
    return -(torch.linalg.solve_ex(scaled, gradient * scaling)[0] * scaling).nan_to_num(0.0, 0.0, 0.0)
