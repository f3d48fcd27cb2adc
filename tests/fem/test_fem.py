import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
import torch
from skfem.helpers import dot, grad
from skfem.models import laplace, mass
from threadpoolctl import threadpool_info, threadpool_limits
from torch.autograd import gradcheck, gradgradcheck

from torchlmk.errors import DomainError
from torchlmk.fem import H1Metric, SymmetricMatrix, factorization, lumped_mass, mass_matrix, stiffness_matrix

MESH = skfem.MeshTri.init_circle(1)
NODES = MESH.p.shape[1]


@pytest.fixture(params=["banded", "superlu"])
def matrix(request, monkeypatch):
    if request.param == "superlu":
        monkeypatch.setattr(factorization, "WIDEST_BAND", -1)
    return stiffness_matrix(MESH).with_fixed([0, 3])


@pytest.fixture
def factorizations(monkeypatch):
    calls, factorize = [], factorization.Factorizer.__call__
    monkeypatch.setattr(factorization.Factorizer, "__call__", lambda *args: calls.append(1) or factorize(*args))
    return calls


def positive(*shape):
    return (0.5 + torch.rand(shape, dtype=torch.float64)).requires_grad_()


@pytest.mark.parametrize("columns", [(), (1,), (3,)])
def test_solve_equals_the_dense_solution(matrix, columns):
    c, rhs = positive(NODES), positive(NODES, *columns).detach()
    free = np.setdiff1d(np.arange(NODES), [0, 3])
    expected = np.zeros(rhs.shape)
    expected[free] = np.linalg.solve(matrix.to_scipy(c).toarray()[np.ix_(free, free)], rhs.numpy()[free])
    np.testing.assert_allclose(matrix.solve(c, rhs).detach(), expected, rtol=1e-12)


@pytest.mark.parametrize("columns", [(), (2,)])
@pytest.mark.parametrize("operation", ["solve", "multiply"])
def test_first_and_second_derivatives(matrix, operation, columns):
    inputs = (positive(NODES), positive(NODES, *columns))
    assert gradcheck(getattr(matrix, operation), inputs)
    assert gradgradcheck(getattr(matrix, operation), inputs)
    assert gradgradcheck(lambda c, rhs: getattr(matrix, operation)(c.exp(), rhs * rhs), inputs, fast_mode=True)


@pytest.mark.parametrize("columns", [(), (0,), (3,)])
def test_a_grid_is_halved_by_red_black_elimination(columns):
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1, 13) ** 2, np.linspace(0, 1, 8))
    grid, lone = stiffness_matrix(mesh).with_fixed([0, 17]), SymmetricMatrix([0], [0], 1)
    matrix = SymmetricMatrix.sum([grid, lone, stiffness_matrix(MESH).with_fixed([0])], offsets=[0, 104, 105])
    c, rhs = positive(matrix.num_coefficients).detach(), positive(matrix.size, *columns).detach()
    solution, free = matrix.solve(c, rhs).numpy(), np.setdiff1d(np.arange(matrix.size), [0, 17, 105])
    assert matrix.kernels._factorizer.condensation.num_black == 51 + NODES
    np.testing.assert_allclose((matrix.to_scipy(c) @ solution)[free], rhs[free], rtol=1e-9)
    assert not solution[[0, 17, 105]].any()
    for indefinite in (-c, c - 20 * (torch.arange(len(c)) == 40)):
        with pytest.raises(DomainError):
            matrix.solve(indefinite, rhs)


def test_entries_as_coefficients_are_summed_and_symmetrized():
    matrix = SymmetricMatrix([0, 1, 0, 1, 1], [0, 1, 1, 0, 1], 2)
    values = torch.tensor([4.0, 1.0, 0.5, 1.5, 2.0], dtype=torch.float64, requires_grad=True)
    np.testing.assert_array_equal(matrix.to_scipy(values).toarray(), [[4, 1], [1, 3]])
    assert gradcheck(matrix.solve, (values, positive(2)))


def test_sums_of_terms_of_different_sizes():
    first, second = np.diag([1.0, 2.0]), np.array([[2.0, 0, 1], [0, 0, 0], [1, 0, 3]])
    pair = SymmetricMatrix.from_matrices([sp.csr_array(first), sp.csr_matrix(second)])
    total = SymmetricMatrix.sum([pair, pair.with_fixed([2])], offsets=[0, 1])
    expected = np.pad(2 * first, (0, 2)) + np.pad(3 * second, (0, 1)) + np.pad(5 * first, 1) + np.pad(second, (1, 0))
    c = torch.tensor([2.0, 3.0, 5.0, 1.0])
    np.testing.assert_allclose(total.to_scipy(c).toarray(), expected)
    np.testing.assert_allclose(total.solve(c, torch.ones(4)), [*np.linalg.solve(expected[:3, :3], [1] * 3), 0], 1e-6)


def test_one_factorization_serves_all_products_until_the_values_change(matrix, factorizations):
    c, rhs, w = positive(NODES), positive(NODES), positive(NODES)
    (pulled,) = torch.autograd.grad(matrix.solve(c, rhs), c, w, create_graph=True)
    before = matrix.solve(c.clone(), rhs)
    assert len(factorizations) == 1
    c.data.mul_(2)
    torch.testing.assert_close(matrix.solve(c, rhs), before / 2)
    torch.autograd.grad(pulled, w, torch.ones_like(c))
    assert len(factorizations) == 2


def test_float32_and_copies(matrix):
    c, rhs = positive(NODES), positive(NODES)
    expected = matrix.solve(c, rhs)
    for twin in (copy.deepcopy(matrix), pickle.loads(pickle.dumps(matrix))):
        torch.testing.assert_close(twin.solve(c, rhs), expected)
    torch.testing.assert_close(matrix.solve(c.float(), rhs.float()), expected.float())
    assert matrix.solve(c.float(), rhs).dtype == torch.float64


@pytest.mark.parametrize("value", [-1.0, 0.0, float("nan"), float("inf")])
def test_coefficients_outside_the_domain(matrix, value):
    with pytest.raises(DomainError, match=r"positive definite|finite"):
        matrix.solve(torch.full((NODES,), value), torch.ones(NODES))


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"columns must lie in 0\.\.1, got 2"):
        SymmetricMatrix([0], [2], 2)
    with pytest.raises(ValueError, match=f"expected {NODES} coefficients"):
        stiffness_matrix(MESH).solve(torch.ones(2), torch.ones(NODES))
    with pytest.raises(TypeError, match="MeshQuad"):
        stiffness_matrix(skfem.MeshQuad())
    with pytest.raises(ValueError, match="no area"):
        lumped_mass(skfem.MeshTri(np.array([[0.0, 1, 2], [0, 1, 2]]), np.array([[0], [1], [2]])))


def test_blas_runs_on_one_thread_and_gets_its_threads_back(matrix, monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["internal_api"] == "openblas"}

    def watched(routine):
        return lambda *args, **options: seen.append(threads()) or routine(*args, **options)

    seen = []
    for name in ("dpbtrf", "splu"):
        monkeypatch.setattr(factorization, name, watched(getattr(factorization, name)))
    with threadpool_limits(2, user_api="blas"):
        if threads() != {2}:
            pytest.skip("SciPy does not run on a threaded OpenBLAS")
        matrix.solve(positive(NODES), positive(NODES))
        assert seen == [{1}] and threads() == {2}


def test_assembly_equals_scikit_fem():
    basis = skfem.Basis(MESH, skfem.ElementTriP1())
    c, ones = positive(NODES).detach().numpy(), np.ones(MESH.t.shape[1])
    weighted = skfem.BilinearForm(lambda u, v, w: w.c * dot(grad(u), grad(v))).assemble(basis, c=basis.interpolate(c))
    np.testing.assert_allclose(stiffness_matrix(MESH).to_scipy(c).toarray(), weighted.toarray(), atol=1e-13)
    expected = mass.assemble(basis).toarray()
    np.testing.assert_allclose(mass_matrix(MESH, "elements").to_scipy(ones).toarray(), expected, atol=1e-15)
    np.testing.assert_allclose(lumped_mass(MESH), expected.sum(axis=1))


def test_h1_metric_inverts_the_gram_matrix():
    gram = np.diag(lumped_mass(MESH)) + 0.09 * laplace.assemble(skfem.Basis(MESH, skfem.ElementTriP1())).toarray()
    u = positive(NODES).detach()
    metric = pickle.loads(pickle.dumps(H1Metric(MESH, 0.3)))
    torch.testing.assert_close(metric(torch.from_numpy(gram) @ u), u)
    assert H1Metric(MESH, fixed=[2])(u)[2] == 0
