import numpy as np
import pytest
import scipy.sparse as sp
import torch

from torchlmk import LMKOptimizer
from torchlmk.derivatives.adjoint import Traits
from torchlmk.derivatives.colouring import sparse_jacobian
from torchlmk.derivatives.equation import Equation
from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.derivatives.sparsity import has_short_rows
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.ranks import Ranks


def jacobian_of(matrix, dtype=torch.float64):
    x = torch.ones(matrix.shape[1], dtype=dtype, requires_grad=True)
    space = ParameterSpace(LMKOptimizer([x], num_equations=1).param_groups)
    return Jacobian(Equation(torch.tensor(matrix, dtype=dtype) @ x - 1, Ranks(), None), space, Traits(), 0, "auto")


def scattered(seed, longest, decades=0, shape=(900, 600)):
    """Rows of any length up to the longest, with columns in unlike units."""
    random, matrix = np.random.default_rng(seed), np.zeros(shape)
    for row in matrix:
        places = random.choice(shape[1], random.integers(longest + 1), replace=False)
        row[places] = random.uniform(0.01, 1, len(places)) * random.choice([-1, 1], len(places))
    return matrix * 10 ** random.uniform(-decades, decades, shape[1])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("longest", "decades"), [(1, 0), (4, 6), (16, 0), (16, 3)])
def test_the_very_entries_are_found(longest, decades, dtype):
    matrix = scattered(longest + decades, longest, decades)
    jacobian = jacobian_of(matrix, dtype)
    pattern, found = sparse_jacobian(jacobian, None)
    np.testing.assert_allclose(found.toarray(), matrix, rtol=1e-6)
    assert len(pattern.indices) == np.count_nonzero(matrix)
    assert jacobian.passes < 40 + 20 * longest


def test_a_known_pattern_takes_a_product_for_each_colour():
    matrix = sp.diags([1.0, -2.0, 1.5], [-1, 0, 1], (700, 700)).toarray()
    pattern, again = sparse_jacobian(jacobian_of(matrix), None)[0], jacobian_of(3 * matrix)
    again.prepare_products()
    before = again.passes
    np.testing.assert_allclose(sparse_jacobian(again, pattern)[1].toarray(), 3 * matrix)
    assert again.passes - before <= 6


def test_one_new_entry_is_noticed():
    matrix = scattered(0, 5)
    pattern = sparse_jacobian(jacobian_of(matrix), None)[0]
    matrix[17, np.flatnonzero(matrix[17] == 0)[5]] = 1e-3
    np.testing.assert_allclose(sparse_jacobian(jacobian_of(matrix), pattern)[1].toarray(), matrix)


def test_a_dense_model_shows_it_in_one_pass():
    jacobian = jacobian_of(scattered(0, 200))
    assert not has_short_rows(jacobian)
    assert jacobian.passes == 1


@pytest.mark.parametrize("dense_rows", [1, 100])
def test_dense_rows_among_sparse_ones_give_no_matrix(dense_rows):
    matrix = scattered(0, 3)
    matrix[:dense_rows] = np.random.default_rng(0).standard_normal((dense_rows, 600))
    jacobian = jacobian_of(matrix)
    assert sparse_jacobian(jacobian, None) is None
    assert jacobian.passes < 200
