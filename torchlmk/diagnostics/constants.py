"""Estimates of the constants C and η in the paper's assumptions."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.diagnostics.sampling import Sampler
from torchlmk.driver.system import Model, as_models
from torchlmk.optim.options import number, whole_number
from torchlmk.space.vectors import dot, norm

_POWER_STEPS = 50


@dataclass(frozen=True)
class Constants:
    """The largest values seen in a sample, and so lower bounds: they can refute the assumptions, but not prove them.

    Attributes:
        C: A lower bound on sup ‖F_i'(x)‖.
        eta: A lower bound on the η of ‖F(z) − F(x) − F'(x)(z − x)‖ ≤ η‖F(z) − F(x)‖. The theory needs η < 1.
        median_eta: The median of the sampled ratios, which shows how nonlinear the model typically is.
    """

    C: float
    eta: float
    median_eta: float

    def __str__(self) -> str:
        return (
            f"C >= {self.C:.4g}, eta >= {self.eta:.4g} (lower bounds from sampling; median ratio {self.median_eta:.3g})"
        )


def estimate_constants(
    models: Iterable[Model],
    x: Any,
    radius: float,
    *,
    samples: int = 10,
    metric: Any = None,
    bounds: Any = None,
    seed: int = 0,
) -> Constants:
    """Sample C and η in a ball around `x`.

    Args:
        models: The F_i, as for `solve`.
        x: The centre of the ball.
        radius: Its radius, in the norm of `metric`.
        samples: The number of points for each model, besides the centre. η is taken over all their pairs.
        metric: As for the optimizers.
        bounds: As for the optimizers. Points outside them are clamped.
        seed: Chooses the points.
    """
    radius, samples = number("radius", radius, 0), whole_number("samples", samples, 1)
    norms, ratios = [], []
    for index, model in enumerate(as_models(models)):
        sampler = Sampler(model, x, seed + index, bounds, metric)
        points = [sampler.centre, *(_point_in_ball(sampler, radius, k) for k in range(samples))]
        values = [sampler.value(point) for point in points]
        for point, value in zip(points, values, strict=True):
            jacobian = sampler.linearize(point)
            norms.append(_operator_norm(jacobian))
            for other, other_value in zip(points, values, strict=True):
                change = other_value - value
                # A change at rounding level would give a ratio of pure noise.
                if norm(change) > 1000 * jacobian.eps * norm(value):
                    ratios.append(norm(change - jacobian.jvp(other - point)) / norm(change))
    ratios = sorted(ratios) or [0.0]
    return Constants(max(norms), ratios[-1], ratios[len(ratios) // 2])


def _point_in_ball(sampler: Sampler, radius: float, count: int) -> Tensor:
    """In turn along a random direction and along one that the model is sensitive to; on the sphere or halfway."""
    space, covector = sampler.space, sampler.random(sampler.centre)
    if count % 2:
        sensitive = sampler.linearize(sampler.centre).gradient
        covector = sensitive if sensitive.any() else covector
    elif space.diagonal:
        covector = covector * space.gram(covector.new_ones(len(covector))).sqrt()
    direction = space.inverse_gram(covector)
    length = radius if count % 4 < 2 else radius / 2
    return space.clamp(sampler.centre + direction * (length / math.sqrt(dot(covector, direction))))


def _operator_norm(jacobian: Jacobian) -> float:
    """‖A‖ by the power method, which approaches it from below."""
    covector, estimate = jacobian.gradient, 0.0
    for _ in range(_POWER_STEPS):
        direction = jacobian.space.inverse_gram(covector)
        former, estimate = estimate, math.sqrt(dot(covector, direction))
        if jacobian.equation.rows == 1 or estimate <= former * (1 + 1e-5):
            break
        image = jacobian.jvp(direction / estimate)
        covector = jacobian.vjp(image / norm(image))
    return estimate
