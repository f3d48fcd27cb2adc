"""Taylor and adjoint tests of a model."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchlmk.derivatives.equation import UNDEFINED, is_undefined
from torchlmk.derivatives.routes import ROUTES
from torchlmk.diagnostics.sampling import Sampler
from torchlmk.driver.system import Model
from torchlmk.space.vectors import dot, norm


@dataclass(frozen=True, repr=False)
class DerivativeReport:
    """The outcome of `check_derivatives`. Printing it gives a table; it is true if the model passed.

    Attributes:
        taylor: For each relative step t, how far the difference quotient of <w, F> along v is from the backward
            pass's <A* w, v>, relative to their size. It should fall in proportion to t², until rounding takes over.
        adjoint: For each route to A v, the relative error in <A v, w> = <v, A* w>, or why the route does not run.
        route: The route that the optimizers would take, or None if there is none.
        tolerance: The error below which a test passes, for the model's precision.
    """

    taylor: dict[float, float]
    adjoint: dict[str, float | str]
    route: str | None
    tolerance: float

    @property
    def passed(self) -> bool:
        """Whether the backward pass is the model's derivative, and some route agrees with it."""
        return self._is_derivative and self.route is not None

    @property
    def _is_derivative(self) -> bool:
        return min(self.taylor.values(), default=math.inf) <= self.tolerance

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        lines = ["Taylor test: the backward pass against differences of the model", "  step       relative error"]
        lines += [f"  {step:<10.0e} {error:.1e}" for step, error in self.taylor.items()]
        lines.append("Adjoint test: <A v, w> = <v, A* w>")
        for route, outcome in self.adjoint.items():
            if not isinstance(outcome, str):
                outcome = f"{outcome:.1e}  {'ok' if outcome <= self.tolerance else 'WRONG'}"
            lines.append(f"  {route:<18} {outcome}")
        if self.passed:
            lines.append(f"PASSED (tolerance {self.tolerance:.0e}). The optimizers take the route {self.route!r}.")
        elif self._is_derivative:
            lines.append("FAILED: no route agrees with the backward pass.")
        else:
            lines.append(
                f"FAILED: the backward pass is not the derivative of the model (tolerance {self.tolerance:.0e}). Check "
                "the adjoint, and look for .detach(); or the model is not smooth at x."
            )
        return "\n".join(lines)


def check_derivatives(model: Model, x: Any, *, bounds: Any = None, seed: int = 0) -> DerivativeReport:
    """Test the derivatives of `model` at `x` in random directions.

    Args:
        model: A module or callable.
        x: The point: a tensor, an array or a list. It is not changed.
        bounds: `(low, high)`, if the model must not be evaluated outside them.
        seed: Chooses the directions.
    """
    sampler = Sampler(model, x, seed, bounds)
    centre = sampler.centre
    adjoint: dict[str, float | str] = {}
    sizes = centre.abs().where(centre != 0, centre.abs().mean().item() or 1.0)
    directions = [sampler.random(centre) * sizes for _ in range(3)]
    for route in ROUTES:
        jacobian = sampler.linearize(centre, route)
        # Each row costs a backward pass, and could only agree with the backward pass.
        if route == "rows" and jacobian.equation.rows > 1000:
            continue
        try:
            product = ROUTES[route](jacobian)
            slopes = [dot(product(direction).to(jacobian.unit), jacobian.unit) for direction in directions]
        except (*UNDEFINED, TypeError) as error:
            adjoint[route] = f"not available: {(str(error) or repr(error)).splitlines()[0][:90]}"
        else:
            adjoint[route] = _error(slopes, [dot(jacobian.gradient, direction) for direction in directions])
    jacobian = sampler.linearize(centre)
    tolerance = 10 * max(jacobian.eps, jacobian.noise) ** 0.5
    try:
        jacobian.prepare_products()
        route_taken = jacobian.traits.route
    except UNDEFINED:
        route_taken = None
    taylor = _taylor_errors(sampler, jacobian.unit, jacobian.gradient, directions, jacobian.eps)
    return DerivativeReport(taylor, adjoint, route_taken, tolerance)


def _taylor_errors(
    sampler: Sampler, weights: Tensor, gradient: Tensor, directions: list[Tensor], eps: float
) -> dict[float, float]:
    errors = {}
    for step in (10.0**-power for power in range(1, 3 + int(-math.log10(eps) / 2))):
        observed, predicted = [], []
        try:
            for direction in directions:
                ahead, behind = (sampler.space.clamp(sampler.centre + sign * step * direction) for sign in (1, -1))
                observed.append(dot(sampler.value(ahead) - sampler.value(behind), weights))
                predicted.append(dot(gradient, ahead - behind))
        except UNDEFINED as error:
            if not is_undefined(error):
                raise
            continue
        if all(map(math.isfinite, observed)) and norm(ahead - behind) > 0:
            errors[step] = _error(observed, predicted)
    return errors


def _error(left: list[float], right: list[float]) -> float:
    return math.dist(left, right) / (max(math.hypot(*left), math.hypot(*right)) or 1.0)
