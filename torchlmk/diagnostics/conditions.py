"""The paper's conditions on α, τ and q, and its bound on the stopping index."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchlmk.optim.options import number, whole_number


@dataclass(frozen=True)
class Choice:
    """Parameters for a problem with the constants `C` and `eta`.

    Attributes:
        C: The bound on ‖F_i'‖.
        eta: The tangential-cone constant.
        alpha: The damping.
        tau: The factor on the noise level.
        q: The share of the residual that a step leaves at the least.
    """

    C: float
    eta: float
    alpha: float
    tau: float
    q: float

    @property
    def broken(self) -> list[str]:
        """The conditions that this choice breaks, in words; empty if the paper's theorems apply."""
        eta, tau, q = self.eta, self.tau, self.q
        if eta >= 1:
            return [f"eta < 1 fails: eta = {eta:.4g}, so no choice of alpha, tau and q meets the conditions"]
        limits = [
            ("tau > (1 + eta)/(1 - eta)", "tau", tau, (1 + eta) / (1 - eta)),
            ("q > eta + (1 + eta)/tau", "q", q, eta + (1 + eta) / tau),
            ("alpha > C^2 q/(1 - q)", "alpha", self.alpha, self.C**2 * q / (1 - q)),
        ]
        return [
            f"{condition} fails: {name} = {value:.4g} is not above {limit:.4g}"
            for condition, name, value, limit in limits
            if not value > limit
        ]

    def max_steps(self, delta: float | Sequence[float], distance: float, num_equations: int) -> float:
        """The paper's bound on the stopping index k*.

        Args:
            delta: The noise levels; the smallest counts.
            distance: A bound on the distance from the initial guess to a solution.
            num_equations: N.
        """
        if self.broken:
            raise ValueError(f"The bound holds only under the paper's conditions, and {'; '.join(self.broken)}.")
        least = number("delta", np.min(np.asarray(delta)), 0)
        margin = self.tau * (self.q - self.eta) - (1 + self.eta)
        steps = self.alpha * whole_number("num_equations", num_equations, 1) * number("distance", distance, 0) ** 2
        return steps / (2 * self.q * self.tau * margin * least**2)

    def __str__(self) -> str:
        verdict = "; ".join(self.broken) or "the paper's conditions hold"
        return f"alpha = {self.alpha:.4g}, tau = {self.tau:.4g}, q = {self.q:.4g}: {verdict}"


def choose_parameters(
    C: float, eta: float, *, alpha: float | None = None, tau: float | None = None, q: float | None = None
) -> Choice:
    """Complete a choice of α, τ and q so that it meets the paper's conditions, if it can.

    Those that are given stay as they are, and `broken` says which conditions they violate.

    Args:
        C: A bound on ‖F_i'‖, as from `estimate_constants`.
        eta: The tangential-cone constant.
        alpha: The damping, if it is fixed.
        tau: The factor on the noise level, if it is fixed.
        q: The share of the residual that a step must leave, if it is fixed.
    """
    C, eta = number("C", C, 0), 0.0 if eta == 0 else number("eta", eta, 0)
    alpha = None if alpha is None else number("alpha", alpha, 0)
    tau = None if tau is None else number("tau", tau, 0)
    q = None if q is None else number("q", q, 0, 1)
    if eta >= 1:
        return Choice(C, eta, alpha or math.nan, tau or math.nan, q or math.nan)
    highest_q = 1.0 if alpha is None else alpha / (alpha + C**2)
    if tau is None:
        room = (q or highest_q) - eta
        tau = 2 * (1 + eta) / (room if room > 0 else 1 - eta)
    if q is None:
        lowest_q = eta + (1 + eta) / tau
        # Where no q fits between the two limits, one near the lower puts the blame on α or τ.
        q = (
            (lowest_q + highest_q) / 2
            if lowest_q < highest_q
            else min(lowest_q * 1.001, (1 + min(lowest_q, 0.999)) / 2)
        )
    return Choice(C, eta, alpha or 1.1 * C**2 * q / (1 - q), tau, q)
