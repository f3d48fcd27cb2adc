"""The two rules for α without a safeguard: the paper's constant, and Hanke's."""

import math

from torch import Tensor

from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.inner.choice import Policy, factorize
from torchlmk.inner.krylov import GolubKahan, conjugate_gradients
from torchlmk.optim.visit import Update, Visit


def exact_policy(cg_steps: int | None) -> Policy:
    # CG to full precision takes two passes for each of up to min(rows, columns) steps; the matrix takes one.
    return Policy(0 if cg_steps else 64)


def tolerance(jacobian: Jacobian, cg_tol: float | None) -> float:
    """`cg_tol`, but no less than rounding allows."""
    return 10 * jacobian.eps if cg_tol is None else max(cg_tol, jacobian.eps)


def constant_step(visit: Visit, alpha: float, cg_steps: int | None, cg_tol: float | None) -> tuple[Tensor, int]:
    """−(A*A + αI)⁻¹ A* u for the unit residual u, and the CG steps that it took."""
    solve = factorize(visit.jacobian, visit.active, exact_policy(cg_steps))
    # Close to its least α, a Cholesky factor of the Gram matrix has lost too many digits.
    if solve is not None and alpha >= solve.least_alpha * visit.jacobian.eps**-0.25:
        return solve.step(alpha), 0
    return conjugate_gradients(
        visit.jacobian, visit.jacobian.gradient, visit.active, alpha, cg_steps, tolerance(visit.jacobian, cg_tol)
    )


def hanke_update(visit: Visit, q: float, cg_steps: int | None, cg_tol: float | None) -> Update:
    """The step with ‖r + A h‖ = q‖r‖, or the undamped one if no step gets that far."""
    solve = factorize(visit.jacobian, visit.active, exact_policy(cg_steps))
    if solve is None:
        solve = krylov = GolubKahan(visit.jacobian, visit.active, cg_steps)
        limit = tolerance(visit.jacobian, cg_tol)
        krylov.extend(is_solved=lambda: krylov.defect(krylov.alpha_for(q)) <= limit)
    if solve.scale == 0:
        return Update(math.nan)
    alpha = solve.alpha_for(q)
    visit.take(solve.step(alpha))
    return Update(alpha, solve.steps)
