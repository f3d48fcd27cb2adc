import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import lsq_linear

from torchlmk.inner.fill import can_afford_factor
from torchlmk.inner.linear import Box
from torchlmk.inner.normal import Factorizer, SparseNormal
from torchlmk.inner.normal_equations import NormalEquations
from torchlmk.inner.selected_inverse import diagonal_of_inverse


def tall(seed, size=80, length=3):
    random = np.random.default_rng(seed)
    rows = np.arange(2 * size).repeat(length)
    entries = random.standard_normal(len(rows)), (rows, random.integers(size, size=len(rows)))
    return sp.vstack([sp.csr_array(entries, (2 * size, size)), 0.1 * sp.identity(size)], "csr")


@pytest.mark.parametrize("length", [1, 2, 5])
def test_the_diagonal_of_the_inverse(length):
    matrix = tall(length, length=length)
    normal = SparseNormal.of(matrix, Factorizer())
    found = diagonal_of_inverse(*normal.factor(0.0, np.ones(80, bool)).factors()) / normal.columns**2
    np.testing.assert_allclose(found, np.linalg.inv((matrix.T @ matrix).toarray()).diagonal())


@pytest.mark.parametrize("seed", range(6))
def test_a_step_within_bounds_gains_what_scipy_s_does(seed):
    matrix, box = tall(seed), Box(np.zeros(80), np.full(80, 0.5))
    residual = np.random.default_rng(seed).standard_normal(matrix.shape[0])
    normal = SparseNormal.of(matrix, Factorizer())
    target = NormalEquations(normal, residual @ matrix, np.ones(80), np.zeros(80), box, 1e-16).minimizer(0.0).point
    least = 2 * lsq_linear(matrix.toarray(), -residual, box, method="bvls").cost
    assert ((box.low <= target) & (target <= box.high)).all()
    assert np.square(matrix @ target + residual).sum() - least < 2e-3 * (residual @ residual - least)


def test_the_factor_of_a_plane_is_affordable_and_that_of_a_random_graph_is_not():
    line = sp.diags([1.0, -1.0], [0, 1], (149, 150))
    assert can_afford_factor(sp.vstack([sp.kron(line, sp.identity(150)), sp.kron(sp.identity(150), line)], "csr"))
    assert not can_afford_factor(tall(0, 30_000, 5))
