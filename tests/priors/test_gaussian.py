"""What an earlier measurement says, against the closed form of a linear Gaussian model."""

import knowledge
import pytest
import torch
from systems import F64, close

from torchlmk import priors, solve


def posterior(matrix, data, std, mean, precision):
    covariance = (matrix.T @ matrix / std**2 + precision).inverse()
    return covariance @ (data @ matrix / std**2 + precision @ mean), covariance


@pytest.mark.parametrize("seed", [1, 4, 9, 10, 15])
def test_random_problems_reach_the_minimum(seed):
    assert knowledge.known(seed).verdict == "right"


@pytest.mark.parametrize("level", [{"noise_std": 30.0}, {"delta": "auto"}, {}])
@pytest.mark.parametrize("form", ["std", "cov"])
def test_no_level_rescales_it(level, form):
    matrix, mean, stds = 10 * torch.randn(60, 3, dtype=F64), torch.ones(3, dtype=F64), torch.tensor([0.2, torch.inf, 1])
    data, cov = matrix @ mean + 30 * torch.randn(60), 0.1 * torch.eye(3, dtype=F64) + 0.2
    prior = priors.Gaussian(mean, stds) if form == "std" else priors.Gaussian(mean, cov=cov)
    result = solve([matrix.matmul], [data], 0 * mean, prior=prior, **level)
    std = level.get("noise_std") or result.noise_std[0]
    x, covariance = posterior(matrix, data, std, mean, stds.double().pow(-2).diag() if form == "std" else cov.inverse())
    assert result.converged and not result.cautions and result.prior is prior and std == pytest.approx(30, rel=0.3)
    close(result.x, x, 5e-3)
    close(result.uncertainty().covariance, covariance, 0.03)


@pytest.mark.parametrize("size", [80, 600])
@pytest.mark.parametrize("level", [{"noise_std": 0.01}, {"delta": "auto"}])
def test_a_calibration_keeps_the_width_of_a_blur(size, level):
    grid = torch.linspace(0, 80, size, dtype=F64)

    def blurred(p):
        return torch.softmax(-(((grid[:, None] - grid) / p["width"]) ** 2) / 2, 1) @ p["field"]

    truth = {"field": 1.0 * ((grid - 30).abs() < 8) + torch.exp(-((grid - 60) ** 2) / 8), "width": 1.5}
    data, x0 = blurred(truth) + 0.01 * torch.randn(size), truth | {"field": 0 * grid}
    prior = {"width": priors.Gaussian(1.5, 0.02)}
    result = solve([blurred], [data], x0, prior=prior, bounds={"width": (0.01, None)}, **level)
    assert result.converged and abs(result.x["width"] - 1.5) < 0.1
    assert result.x["field"].dist(truth["field"]) < 0.2 * truth["field"].norm()


def test_a_known_lifetime_in_a_global_fit():
    times = torch.linspace(0, 1, 12, dtype=F64)

    def curves(p):
        return p["heights"][:, None] * torch.exp(-times / p["lifetime"])

    data = curves({"heights": torch.rand(600, dtype=F64), "lifetime": 2.0}) + 0.3 * torch.randn(600, 12)
    x0 = {"heights": data.new_ones(600), "lifetime": 1.0}
    result = solve([curves], [data], x0, delta="auto", prior={"lifetime": priors.Gaussian(2.1, 0.05)})
    models, stds = [curves, lambda p: p["lifetime"]], [result.noise_std[0], 0.05]
    right = solve(models, [data, 2.1], x0, noise_std=stds)
    close(result.x["lifetime"], right.x["lifetime"], 1e-3)
    close(result.uncertainty().std["lifetime"], right.uncertainty().std["lifetime"], 0.01)


def test_a_conflict_with_the_data_is_named():
    data = 5 + torch.randn(400, dtype=F64)
    result = solve([lambda p: p["rate"].expand(400)], [data], {"rate": 1.0}, prior=priors.Gaussian(4.4, 0.05))
    assert result.noise_std[0] < 1.15 and "contradict the prior Gaussian of rate" in " ".join(result.cautions)


def test_its_mean_and_std_get_gradients():
    matrix, data = torch.randn(20, 3, dtype=F64), torch.randn(20, dtype=F64)
    inputs = mean, std = torch.ones(3, dtype=F64, requires_grad=True), data.new_tensor(0.5).requires_grad_()
    prior = priors.Gaussian(mean, std)
    x = solve([matrix.matmul], [data], data.new_zeros(3), noise_std=1.0, prior=prior, differentiable=True).x
    right = posterior(matrix, data, 1.0, mean, torch.eye(3, dtype=F64) / std**2)[0]
    for own, other in zip(*(torch.autograd.grad(one.square().sum(), inputs) for one in (x, right)), strict=True):
        close(own, other, 1e-6)


@pytest.mark.parametrize(
    ("arguments", "options", "text"),
    [
        ({}, {}, "either std or cov"),
        ({"std": 0}, {}, "equal bounds"),
        ({"std": [1, 2]}, {}, "does not broadcast"),
        ({"cov": [[1, 2], [2, 1]]}, {}, "positive definite"),
        ({"cov": [[1, 0], [0, 1]]}, {}, "with 2 entries"),
        ({"std": 1}, {"tau": 2.0}, "would ignore"),
    ],
)
def test_misuse_is_named(arguments, options, text):
    with pytest.raises(ValueError, match=text):
        solve([torch.clone], [[1, 2, 3]], [0.0] * 3, noise_std=0.1, prior=priors.Gaussian(0, **arguments), **options)
