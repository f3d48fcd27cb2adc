"""An equation's derivative as an operator, by a route that has passed the adjoint test."""

import math
import warnings

import torch
from torch import Tensor

from torchlmk.derivatives.adjoint import Adjoint, Traits
from torchlmk.derivatives.equation import Equation
from torchlmk.derivatives.routes import ROUTES, Product
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import dot, norm, random_signs

#: Up to this many rows, a backward pass for each is preferred to finite differences.
FEW_ROWS = 64


class Jacobian(Adjoint):
    """Adds v -> A v to the adjoint. `choice` is the name of a route, or "auto"."""

    def __init__(self, equation: Equation, space: ParameterSpace, traits: Traits, seed: int, choice: str) -> None:
        super().__init__(equation, space, traits, seed)
        self._choice = choice
        self._product: Product | None = None
        self._spot_checked = False

    def prepare_products(self) -> None:
        """Set up the route. Before `gradient` is first read, this saves a backward pass."""
        if self._product is None:
            route = self.traits.route
            if route is not None and self._is_possible(route):
                self._product = ROUTES[route](self)
            else:
                self._find_route()

    def push(self, direction: Tensor) -> Tensor:
        """This rank's rows of A v."""
        self.prepare_products()
        image = self._apply(direction)
        if not self._spot_checked:
            # The adjoint identity with w = r costs no pass, and catches a model that has changed since its test.
            self._spot_checked = True
            mismatch = self._mismatch(image, self.unit, direction, self.gradient)
            if not mismatch <= self._tolerance(self.traits.route) and self._find_route():
                image = self._apply(direction)
        return image

    def gaps(self) -> Tensor:
        """A mask of this rank's entries that are exactly zero and have no derivative, as a mask leaves them."""
        zeros = self.unit == 0
        if self.ranks.agree(not zeros.any()):
            return zeros
        direction = random_signs(self.space.size, self.seed, self.gradient)
        # Unequal weights, so that no two entries of a row cancel.
        return zeros & (self.push(direction * torch.linspace(1, 2, len(direction)).to(direction).sqrt()) == 0)

    def close(self) -> None:
        """Free the route's graph at once. It refers back to this object, and would wait for the garbage collector."""
        self._product = None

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
            matrix = torch.stack([self.push(vector) for vector in basis], 1).to(basis) if found is None else found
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
        last = "rows" if self.equation.rows <= FEW_ROWS or self.equation.evaluate is None else "finite_difference"
        return [route for route in ("double_backward", "forward", last) if self._is_possible(route)]

    def _find_route(self) -> bool:
        """Take the first route that passes the adjoint test on random vectors; say whether it is a new one."""
        former, failures = self.traits.route, []
        direction = random_signs(self.space.size, 2 * self.seed + 1, self.unit.new_zeros(0, dtype=self.space.dtype))
        for route in self._candidates():
            self.traits = self.traits._replace(route=route)
            try:
                self._product = ROUTES[route](self)
                image = self._apply(direction)
            except (RuntimeError, TypeError) as error:
                # These two need nothing but plain passes, so the error is the model's own.
                if route in ("rows", "finite_difference") and self._is_possible(route):
                    raise
                failures.append(f"{route} failed: {error}")
                continue
            mismatch = self._mismatch(image, self.signs(), direction, self.probe)
            if mismatch <= self._tolerance(route) or mismatch <= 30 * self.noise or route == "rows":
                self._warn_if_slow()
                return route != former
            failures.append(f"{route} misses <A v, w> = <v, A* w> by {mismatch:.1e} (relative)")
        raise ValueError(
            f"No route gives products A v that match the model's backward pass (route={self._choice!r}): "
            f"{'; '.join(failures)}. Run torchlmk.check_derivatives on the model, or choose another route."
        )

    def _mismatch(self, image: Tensor, weights: Tensor, direction: Tensor, pulled: Tensor) -> float:
        by_image, by_adjoint = self.ranks.total(dot(image, weights)), dot(direction, pulled)
        size = max(self.equation.norm_of(image), abs(by_adjoint))
        if self.equation.rows <= FEW_ROWS:
            # So short an image may be small by chance.
            size = max(size, norm(pulled * direction))
        return abs(by_image - by_adjoint) / (size or 1.0)

    def _tolerance(self, route: str | None) -> float:
        # Differences across a kink, and adjoints from an adaptive solver, agree only roughly.
        return 0.1 if route == "finite_difference" else self.eps**0.6

    def _warn_if_slow(self) -> None:
        if self._choice == "auto" and self.traits.route == "rows" and self.equation.rows > FEW_ROWS:
            warnings.warn(
                "This model's backward pass cannot be differentiated, and step() has no closure, so each step takes "
                "one backward pass for every residual entry. Pass the forward and backward pass to step() as a "
                "closure, which opens faster routes.",
                stacklevel=2,
            )
