"""The model of the curvature, against dense formulas."""

import numpy as np
import pytest
import scipy.fft
import torch
from systems import F64, close

from torchlmk import priors
from torchlmk.curvature import penalties
from torchlmk.curvature.cosine import by_fft
from torchlmk.curvature.secants import Secant, Updated
from torchlmk.curvature.sketch import curvature_from
from torchlmk.objective.regularizer import Regularizer
from torchlmk.space.parameters import ParameterSpace


def regularizer_of(prior, shape, dtype=F64):
    x = torch.zeros(shape, dtype=dtype, requires_grad=True)
    return Regularizer(ParameterSpace([{"params": [x], "lr": 1, "bounds": None, "metric": None, "prior": prior}]))


def model_of(matrix, regularizer, draws=16):
    signs = torch.randn(draws, len(matrix), dtype=F64).sign()
    return curvature_from(tuple(signs @ matrix / draws**0.5), regularizer)


def as_matrix(diagonal, curvature, space):
    """Of an operator that is diagonal in the coefficients."""
    analysis = torch.stack([curvature.coefficients(v, space) for v in torch.eye(space.size, dtype=F64)], 1)
    return analysis.T @ (diagonal.expand(space.blocks[0].shape).flatten()[:, None] * analysis)


def shaded_blur(side):
    grid = torch.arange(side, dtype=F64)
    line = torch.softmax(-((grid[:, None] - grid) ** 2) / 1.5, 1)
    return torch.kron(line, line * torch.logspace(0, -0.7, side, dtype=F64))


@pytest.mark.parametrize(("shape", "dims"), [((7,), (0,)), ((4, 5, 2), (0, 1)), ((3, 6, 5), (2,))])
def test_the_cosine_transform_for_other_devices_is_scipys(shape, dims):
    x = torch.randn(shape, dtype=F64)
    close(by_fft(x, dims, is_inverse=False), torch.from_numpy(scipy.fft.dctn(x.numpy(), axes=dims, norm="ortho")))
    close(by_fft(x, dims, is_inverse=True), torch.from_numpy(scipy.fft.idctn(x.numpy(), axes=dims, norm="ortho")))


def test_a_sketch_preconditions_a_shaded_blur():
    matrix, regularizer = shaded_blur(20), regularizer_of(priors.TotalVariation(), (20, 20))
    curvature, normal = model_of(matrix, regularizer), matrix.T @ matrix
    model = as_matrix(curvature.values.view(20, 20), curvature, regularizer.space)
    values = torch.linalg.eigvals(torch.linalg.solve(model, normal)).real
    assert values.max() / values.min() < torch.linalg.cond(normal) / 30 and 0.5 < values.median() < 2


def test_columns_in_unlike_units_get_a_curvature_each():
    matrix = torch.randn(300, 100, dtype=F64) * 10 ** (4 * torch.rand(100, dtype=F64))
    curvature = model_of(matrix, regularizer_of(priors.Sparse(), (100,)), draws=64)
    ratios = curvature.values / matrix.square().sum(0)
    assert not curvature.bases[0].dims and 0.7 < ratios.median() < 2


@pytest.mark.parametrize("dtype", [F64, torch.complex128])
def test_cosines_diagonalize_smoothness(dtype):
    regularizer = regularizer_of(priors.Smooth(2.0, dims=(0, 2), spacing=(1.0, 0.4)), (5, 2, 6), dtype)
    space, (term,) = regularizer.space, regularizer.terms
    curvature = model_of(torch.eye(space.size, dtype=F64), regularizer)
    close(as_matrix(penalties.of_quadratic(term, 0.1, curvature), curvature, space), term.matrix(0.1))


def test_the_majorant_of_differences_holds_under_an_envelope():
    regularizer = regularizer_of(priors.TotalVariation(), (12, 12))
    curvature, (term,) = model_of(shaded_blur(12), regularizer), regularizer.terms
    factors, majorant = penalties.of_differences(term, curvature)
    differences = torch.from_numpy(term.matrix.toarray())
    exact = differences.T @ (factors.flatten().repeat(2)[:, None] * differences)
    assert factors.max() > 4 * factors.min()
    assert torch.linalg.eigvalsh(as_matrix(majorant, curvature, regularizer.space) - exact).min() > -1e-10


@pytest.mark.parametrize("is_dense", [False, True])
def test_secants_are_bfgs_updates(is_dense):
    truth, first = (torch.from_numpy(np.cov(torch.randn(8, 30))) for _ in range(2))
    updated = first = first if is_dense else first.diag().diag()
    secants = []
    for step in torch.randn(3, 8, dtype=F64):
        step = step / (step @ truth @ step).sqrt()
        secants.append(Secant(step, change := truth @ step))
        image = updated @ step
        updated = updated - image.outer(image) / (image @ step) + change.outer(change)
    model, x = Updated(first if is_dense else first.diag(), tuple(secants)), torch.randn(8, dtype=F64)
    close(model.product(x), updated @ x)
    shift = torch.eye(8, dtype=F64)
    close(model.inverse_with(shift if is_dense else shift.diag())(x), torch.linalg.solve(updated + shift, x))
