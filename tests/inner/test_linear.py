"""The linearized system of the dense finish, against SciPy's bounded least squares."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from torchlmk.inner.linear import Box, Linear


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("rows", "limit"), [(30, np.inf), (30, 0.2), (5, np.inf), (5, 0.2)])
def test_the_minimizer_and_its_degrees_of_freedom(seed, rows, limit):
    draws, weight = np.random.default_rng(seed), 0.3
    matrix, residual = draws.standard_normal((rows, 12)), 3 * draws.standard_normal(rows)
    root, (point, centre) = np.eye(12) + 0.1 * draws.standard_normal((12, 12)), draws.uniform(-0.2, 0.2, (2, 12))
    box = Box(np.full(12, -limit), np.full(12, limit))
    linear = Linear(np.column_stack([matrix, residual]), root, point, centre, box, 1e-16)
    penalty = weight**0.5 * np.linalg.inv(root)
    design, target = np.vstack([matrix, penalty]), np.append(matrix @ point - residual, penalty @ centre)
    expected = lsq_linear(design, target, box, method="bvls")
    found, dof = linear.minimizer(weight)
    np.testing.assert_allclose(found, expected.x, atol=1e-9)
    is_free = expected.active_mask == 0
    hat = matrix[:, is_free] @ np.linalg.pinv(design[:, is_free])[:, :rows]
    assert dof == pytest.approx(np.trace(hat), abs=1e-8)
    fall = np.sum((design @ point - target) ** 2) - 2 * expected.cost
    assert linear.reduction(found, weight) == pytest.approx(fall)
