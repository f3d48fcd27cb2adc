"""A penalty that is written as a function, against CVXPY, SciPy and closed forms."""

import cvxpy as cp
import knowledge
import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from systems import F64, close

from torchlmk import priors, solve

GRID = torch.linspace(0, 1, 40, dtype=F64)
BLUR, TRUTH = torch.softmax(-(((GRID[:, None] - GRID) / 0.06) ** 2), 1), 0.1 + torch.exp(-(((GRID - 0.4) / 0.2) ** 2))


def solved(prior, **options):
    data = BLUR @ TRUTH + 0.02 * torch.randn(40, generator=torch.Generator().manual_seed(1))
    return solve([BLUR.matmul], [data], torch.full_like(GRID, 0.5), noise_std=0.02, prior=prior, **options), data


def bending(x):
    return x.diff(2).square().sum() / 2


@pytest.mark.parametrize("seed", [0, 1, 9, 11, 14])
def test_a_given_weight_gives_the_minimizer(seed):
    assert knowledge.penalized(seed).verdict == "right"


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_chosen_weight_is_near_the_best_in_any_unit(unit):
    (result, data), second = solved(priors.Penalty(lambda x: unit * bending(x))), torch.eye(40, dtype=F64).diff(2, 0)

    def minimizer(weight):
        return torch.linalg.solve(BLUR.T @ BLUR + 0.02**2 * weight * second.T @ second, data @ BLUR)

    close(result.x, minimizer(unit * result.prior.weight), 0.01)
    assert result.x.dist(TRUTH) < 2 * min(minimizer(weight).dist(TRUTH) for weight in np.geomspace(1, 1e7, 30))


def test_entropy_is_evaluated_within_its_domain():
    def entropy(x):
        return (x * x.log()).sum()

    def objective(x):
        return ((BLUR @ x - data) / 0.02).square().sum() / 2 + 5 * entropy(x)

    result, data = solved(priors.Penalty(entropy, 5.0), bounds=(1e-9, None))
    both = torch.func.grad_and_value(objective)
    right = minimize(
        lambda x: [v.numpy() for v in both(torch.tensor(x))[::-1]], TRUTH, jac=True, bounds=[(1e-9, 9)] * 40
    )
    assert result.converged and objective(result.x) < right.fun + 0.1


def test_a_penalty_that_is_steep_in_some_entries_and_flat_in_others_beside_a_nearly_singular_model():
    case = knowledge.Case.of(1032, knowledge.KINDS)
    weight = case.prior()[0].weight
    result = solve(
        [case.tensor(case.matrix).matmul],
        [case.tensor(case.data)],
        case.tensor(0 * case.truth + 0.3),
        noise_std=1.0,
        prior=priors.Penalty(lambda x: (x * x.log()).sum(), weight),
        bounds=(1e-9, None),
    )
    assert result.converged and case.excess(result, -weight * cp.sum(cp.entr(case.x))) < 0.5


def test_a_complex_unknown():
    data = torch.randn(20, dtype=torch.complex128)
    prior = priors.Penalty(lambda x: (x * x.conj()).real.sum() / 2, 3.0)
    close(solve([torch.clone], [data], 0 * data, noise_std=1.0, prior=prior).x, data / 4, 0.01)


def test_a_network_and_its_weight_get_gradients():
    layer, weight = torch.nn.Linear(40, 40, dtype=F64), torch.tensor(50.0, dtype=F64, requires_grad=True)
    result, data = solved(priors.Penalty(lambda x: layer(x).square().sum() / 2, weight), differentiable=True)
    hessian = BLUR.T @ BLUR / 0.02**2 + weight * layer.weight.T @ layer.weight
    right, inputs = (
        hessian.inverse() @ (data @ BLUR / 0.02**2 - weight * layer.bias @ layer.weight),
        [weight, layer.weight],
    )
    assert layer.weight.grad is None
    for own, other in zip(*(torch.autograd.grad(x.dist(TRUTH), inputs) for x in (result.x, right)), strict=True):
        close(own, other, 1e-4)


def test_its_proximal_point():
    close(priors.Penalty(lambda x: x.square().sum()).prox(TRUTH, 1.5), TRUTH / 4, 1e-5)


@pytest.mark.parametrize(
    ("function", "text"),
    [
        (torch.square, "one real number"),
        (lambda x: x.sum().item(), "one real number"),
        (lambda x: x.detach().sum(), "no gradient"),
        (lambda x: (x - 1).log().sum(), "value of Penalty is not finite"),
        (lambda x: x.diff().square().sqrt().sum(), "gradient of Penalty is not finite"),
    ],
)
def test_misuse_is_named(function, text):
    with pytest.raises(ValueError, match=text):
        solved(priors.Penalty(function))


def test_a_kink_is_named_but_a_sharp_bend_is_solved():
    data = (torch.arange(12) // 6 + 0.1 * torch.randn(12)).double()

    def solved(prior):
        return solve([lambda x: x], [data], data, noise_std=0.1, prior=prior).x

    with pytest.raises(ValueError, match="has a kink.*Round it off"):
        solved(priors.Penalty(lambda x: x.diff().abs().sum(), 10.0))
    rounded = solved(priors.Penalty(lambda x: (x.diff() ** 2 + 1e-6).sqrt().sum(), 10.0))
    assert rounded.dist(solved(priors.TotalVariation(10.0))) < 0.02
