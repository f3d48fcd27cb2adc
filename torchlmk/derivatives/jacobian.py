"""An equation's derivative as an operator, by a route that has passed the adjoint test."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from torchlmk.derivatives.adjoint import DRAW_STRIDE, Adjoint, Traits
from torchlmk.derivatives.equation import UNDEFINED, Equation, is_undefined
from torchlmk.derivatives.routes import ROUTES, Product
from torchlmk.devices import clock
from torchlmk.errors import MisuseError
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import dot, norm, random_signs

#: Up to this many rows, a backward pass for each is preferred to finite differences, unless those take fewer passes.
FEW_ROWS = 64
#: No model is so imprecise that a route may miss the adjoint identity by more than this.
_LARGEST_MISMATCH = 0.1
#: A wrong route passes one test with a chance of about its tolerance. Tests are repeated until it is below this.
_CHANCE = 1e-4
#: A product that takes this many seconds is worth timing against forward mode, which must be this much quicker.
_SLOW, _CLEARLY = 0.02, 1.5
_ROUTE_ERRORS = (*UNDEFINED, TypeError)


def _is_route_error(error: BaseException) -> bool:
    """Whether another route may get round `error`. None gets round a derivative that is not finite."""
    is_missing = isinstance(error, NotImplementedError | TypeError)
    return (is_missing or is_undefined(error)) and not isinstance(error, FloatingPointError)


class Jacobian(Adjoint):
    """Adds v -> A v to the adjoint. `choice` is the name of a route, or "auto"."""

    def __init__(self, equation: Equation, space: ParameterSpace, traits: Traits, seed: int, choice: str) -> None:
        super().__init__(equation, space, traits, seed)
        self._choice = choice
        self._product: Product | None = None
        self._spot_checked = False
        self._seconds = 0.0
        #: A network's matrix or its factors, once an inner solve has found them.
        self.layers: Any = None

    def prepare_products(self) -> None:
        """Set up the route. Before `gradient` is first read, this saves a backward pass."""
        route = self.traits.route
        if self._product is None and route is not None and self._is_possible(route):
            with self._or_next_route():
                self._product = ROUTES[route](self)
        elif self._product is None:
            self._find_route()

    def jvp(self, direction: Tensor) -> Tensor:
        """This rank's rows of A v."""
        self.prepare_products()
        image = None
        with self._or_next_route():
            image = self._apply(direction)
        image = self._apply(direction) if image is None else image
        if not self._spot_checked:
            # The adjoint identity with w = r costs no pass, and catches a model that has changed since its test.
            self._spot_checked = True
            mismatch = self._mismatch(image, self.unit, direction, self.gradient)
            if not mismatch <= self._tolerance(self.traits.route) and self._find_route():
                image = self._apply(direction)
        return image

    @property
    def product_eps(self) -> float:
        """The relative precision of the derivative."""
        return self.eps ** (2 / 3 if self.traits.route == "finite_difference" else 1)

    def gaps(self) -> Tensor:
        """A mask of this rank's entries that are exactly zero and have no derivative, as a mask leaves them."""
        zeros = self.unit == 0
        if self.ranks.agree(not zeros.any()):
            return zeros
        direction = random_signs(self.space.size, self.seed, self.gradient)
        # Unequal weights, so that no two entries of a row cancel.
        return zeros & (
            self.jvp(direction * torch.linspace(1, 2, len(direction), device=direction.device).to(direction).sqrt())
            == 0
        )

    def close(self) -> None:
        """Free the route's graph at once. It refers back to this object, and would wait for the garbage collector."""
        self._product = self.layers = None

    def matrix(self) -> Tensor:
        """This rank's rows of A, by rows or by columns, whichever takes fewer passes."""
        size = self.space.size
        if self.equation.rows <= size:
            matrix = self.row_matrix()
        else:
            self.prepare_products()
            found = None
            if self.traits.route == "double_backward":
                found = self.batched(self._apply, self.gradient, size, torch.t)
            basis = torch.eye(size, dtype=self.space.dtype, device=self.space.device)
            matrix = torch.stack([self.jvp(vector) for vector in basis], 1).to(basis) if found is None else found
        if not math.isfinite(self.equation.norm_of(matrix.flatten())):
            raise FloatingPointError("The derivative is not finite")
        return matrix

    def _apply(self, direction: Tensor) -> Tensor:
        assert self._product is not None
        self.passes += self.traits.route in ("double_backward", "forward")
        return self._product(direction).to(self.unit)

    def _is_possible(self, route: str) -> bool:
        return self.equation.evaluate is not None or route in ("double_backward", "rows")

    def _candidates(self) -> list[str]:
        if self._choice != "auto":
            return [self._choice]
        last = ["finite_difference", "rows"]
        if self.rows <= min(FEW_ROWS, 4 * self.space.size) or self.equation.evaluate is None:
            last = ["rows"]
        elif self.rows > FEW_ROWS:
            last = ["finite_difference"]
        return [route for route in ("double_backward", "forward", *last) if self._is_possible(route)]

    @contextmanager
    def _or_next_route(self) -> Iterator[None]:
        """A route that stops working gives way to the next."""
        try:
            yield
        except _ROUTE_ERRORS as error:
            if self._choice != "auto" or not _is_route_error(error):
                raise
            self._find_route(broken={self.traits.route: error})

    def _find_route(self, broken: dict[Any, BaseException] | None = None) -> bool:
        """Take the first route that passes the adjoint test on random vectors; say whether it is a new one."""
        former, errors, failures = self.traits.route, dict(broken or {}), []
        for route in self._candidates():
            try:
                failure = None if route in errors else self._try(route)
            except _ROUTE_ERRORS as error:
                if not _is_route_error(error):
                    raise
                errors[route] = error
            if route not in errors and failure is None:
                self._prefer_forward_if_quicker(errors)
                self._warn_if_slow()
                return self.traits.route != former
            failures.append(f"{route} failed: {errors[route]}" if route in errors else str(failure))
        # These two need nothing but plain passes, so their error is the model's own.
        if route in errors and route in ("rows", "finite_difference") and self._is_possible(route):
            raise errors[route]
        raise MisuseError(
            f"No route gives products A v that match the model's backward pass (route={self._choice!r}): "
            f"{'; '.join(failures)}. Run torchlmk.check_derivatives on the model, or choose another route."
        )

    def _try(self, route: str) -> str | None:
        """Take `route`, and say how it fails the adjoint test, if it does."""
        self.traits = self.traits._replace(route=route)
        self._product = ROUTES[route](self)
        chance, draw = 1.0, 0
        while chance > _CHANCE and route != "rows":
            direction, started = self._direction(draw), clock(self.space.device)
            image = self._apply(direction)
            self._seconds = clock(self.space.device) - started
            product = self.vjp(self.signs(draw)) if draw else self.probe
            mismatch, tolerance = self._mismatch(image, self.signs(draw), direction, product), self._tolerance(route)
            if not mismatch <= tolerance:
                tolerance = min(30 * self.noise, _LARGEST_MISMATCH)
            if not mismatch <= tolerance:
                return f"{route} misses <A v, w> = <v, A* w> by {mismatch:.1e} (relative)"
            # Differences cannot miss a branch of the model, so one test is enough for them.
            chance, draw = 0.0 if route == "finite_difference" else chance * tolerance, draw + 1
        return None

    def _direction(self, draw: int = 0) -> Tensor:
        like = self.unit.new_zeros(0, dtype=self.space.dtype)
        direction = random_signs(self.space.size, 2 * self.seed + 1 + draw * DRAW_STRIDE, like)
        return direction if self.space.scaling is None else direction * self.space.scaling

    def _prefer_forward_if_quicker(self, errors: dict[Any, BaseException]) -> None:
        """Both routes are exact, so the clock decides nothing but rounding errors, and those only for slow models."""

        def seconds() -> float:
            started = clock(self.space.device)
            self._apply(self._direction())
            return max(self.ranks.each(clock(self.space.device) - started))

        is_open = self.traits.route == "double_backward" and "forward" in self._candidates() and "forward" not in errors
        if not is_open or max(self.ranks.each(self._seconds)) < _SLOW or (backward := seconds()) < _SLOW:
            return
        product = self._product
        with suppress(*_ROUTE_ERRORS):
            if self._try("forward") is None and seconds() * _CLEARLY < backward:
                return
        self.traits, self._product = self.traits._replace(route="double_backward"), product

    def _mismatch(self, image: Tensor, weights: Tensor, direction: Tensor, product: Tensor) -> float:
        by_image, by_adjoint = self.ranks.total(dot(image, weights)), dot(direction, product)
        size = max(self.equation.norm_of(image), abs(by_adjoint))
        if self.equation.rows <= FEW_ROWS:
            # So short an image may be small by chance.
            size = max(size, norm(product * direction))
        return abs(by_image - by_adjoint) / (size or 1.0)

    def _tolerance(self, route: str | None) -> float:
        # Differences across a kink, and adjoints from an adaptive solver, agree only roughly.
        return _LARGEST_MISMATCH if route == "finite_difference" else min(self.eps**0.6, _LARGEST_MISMATCH)

    def _warn_if_slow(self) -> None:
        if self._choice == "auto" and self.traits.route == "rows" and self.equation.rows > FEW_ROWS:
            warnings.warn(
                "This model's backward pass cannot be differentiated, and step() has no closure, so each step takes "
                "one backward pass for every residual entry. Pass the forward and backward pass to step() as a "
                "closure, which opens faster routes.",
                stacklevel=2,
            )
