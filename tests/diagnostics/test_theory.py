"""The constants and conditions of the paper."""

import math

import pytest
import torch
from systems import F64, nonlinear

from torchlmk import solve
from torchlmk.diagnostics import choose_parameters, estimate_constants


@pytest.mark.parametrize("weighted", [False, True])
def test_a_linear_model_has_its_spectral_norm_and_no_cone(weighted):
    matrices, weights = torch.randn(2, 7, 5, dtype=F64), torch.rand(5, dtype=F64) + 0.2 if weighted else None
    constants = estimate_constants([lambda x, a=a: a @ x for a in matrices], [0.0] * 5, 1.0, samples=3, metric=weights)
    exact = float(torch.linalg.matrix_norm(matrices / weights.sqrt() if weighted else matrices, 2).max())
    assert 0.999 * exact <= constants.C <= exact * (1 + 1e-12) and constants.eta < 1e-12
    assert "lower bounds" in str(constants)


def test_the_exponential_has_its_closed_form_constants():
    constants = estimate_constants([torch.exp], [0.0], 0.25, samples=20)
    assert pytest.approx(math.exp(0.25)) == constants.C
    assert constants.eta == pytest.approx(0.5 / (1 - math.exp(-0.5)) - 1)


@pytest.mark.parametrize("eta", [0, 0.1, 0.5, 0.9])
@pytest.mark.parametrize("given", [{}, {"tau": 50.0}, {"q": 0.95}, {"alpha": 500.0}])
def test_chosen_parameters_meet_the_conditions(eta, given):
    choice = choose_parameters(3.0, eta, **given)
    assert choice.alpha > 9 * choice.q / (1 - choice.q) and choice.tau > (1 + eta) / (1 - eta)
    assert eta + (1 + eta) / choice.tau < choice.q < 1 and not choice.broken
    assert all(getattr(choice, name) == value for name, value in given.items())


@pytest.mark.parametrize(
    ("eta", "given", "condition"),
    [
        (1.5, {}, "eta < 1"),
        (0.5, {"tau": 2}, "tau >"),
        (0.2, {"tau": 2, "q": 0.6}, "q >"),
        (0, {"alpha": 0.1, "tau": 2}, "alpha >"),
    ],
)
def test_the_broken_condition_is_named(eta, given, condition):
    choice = choose_parameters(1.0, eta, **given)
    assert choice.broken[0].startswith(condition)
    with pytest.raises(ValueError, match=condition):
        choice.max_steps(0.1, 1.0, 3)


def test_the_bound_on_the_stopping_index():
    assert choose_parameters(1, 0, alpha=2, tau=4, q=0.5).max_steps([0.5, 1], 3, 5) == 2 * 5 * 9 / (2 * 0.5 * 4 * 0.25)
    system, choice = nonlinear(bend=0.05), choose_parameters(1.05, 0.106)
    result = solve(*system.problem, delta=system.delta, alpha=choice.alpha, tau=choice.tau)
    assert result.converged and 3 * result.cycles <= choice.max_steps(system.delta, float(system.truth.norm()), 3)
