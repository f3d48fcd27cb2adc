"""Modules and nested containers as `x0`, and the prior `Flat`."""

from typing import NamedTuple

import numpy as np
import pytest
import torch
from systems import F64, blurred, close, large_blur, network, samples
from torch import nn

from torchlmk import Result, compare, priors, solve

T = torch.linspace(0, 3, 40, dtype=F64)
DATA = 3 * (-T / 0.7).exp() + 0.5 + 0.02 * (1e3 * T**2).sin()


class Decay(nn.Module):
    def __init__(self):
        super().__init__()
        self.height, self.lifetime = (nn.Parameter(T.new_tensor(1.0)) for _ in range(2))
        self.floor = nn.Parameter(T.new_tensor(0.5), requires_grad=False)

    def forward(self, times):
        self.last = self.height * (-times / self.lifetime).exp() + self.floor
        return self.last


def by_name():
    return solve([lambda p: p["h"] * (-T / p["l"]).exp() + 0.5], [DATA], {"h": 1.0, "l": 1.0}, noise_std=0.02)


def test_a_module_is_fitted_as_a_copy(tmp_path):
    start, seen, expected = Decay(), [], by_name()
    result = solve([lambda module: seen.append(module) or module(T)], [DATA], start, noise_std=0.02)
    assert result.converged and result.x is seen[0] and start.height == 1 and result.x.floor == 0.5
    spread, errors = result.uncertainty(), expected.uncertainty()
    close(torch.stack([result.x.height, spread.std.lifetime]), torch.stack([expected.x["h"], errors.std["l"]]), 1e-6)
    close(spread.of(lambda m: m.height * m.lifetime)[1], errors.of(lambda p: p["h"] * p["l"])[1], 1e-4)
    assert spread.interval()[0].height < result.x.height and spread.sample(3)["height"].shape == (3,)
    result.save(tmp_path / "fit")
    start.load_state_dict(Result.load(tmp_path / "fit").x)
    assert start.height == result.x.height and "lifetime" in str(spread)


def test_a_module_takes_options_by_name_and_resumes(tmp_path):
    options = {"noise_std": 0.02, "bounds": {"lifetime": (0.8, 2)}, "checkpoint": tmp_path / "run", "resume": True}
    solve([lambda module: module(T)], [DATA], Decay(), max_cycles=2, **options)
    assert solve([lambda module: module(T)], [DATA], Decay(), **options).x.lifetime == 0.8


def test_a_network_is_fitted_as_in_a_training_loop():
    inputs, targets = samples(300, 2)
    result = solve([lambda net: net(inputs)], [targets], network(2, 20, 1), max_cycles=40)
    assert (result.x(inputs) - targets).square().mean() < 1e-6


class Shape(NamedTuple):
    height: float
    lifetime: float


@pytest.mark.parametrize(
    ("start", "read", "bounds"),
    [
        ({"peak": {"h": 1.0, "l": 1.0}}, lambda p: p["peak"].values(), {"peak": {"l": (0.8, 2)}}),
        ({"peak": {"h": 1.0, "l": 1.0}}, lambda p: p["peak"].values(), {"peak.l": (0.8, 2)}),
        ({"peak": {"h": 1.0, "l": 1.0}}, lambda p: p["peak"].values(), {"peak": (0.8, 9)}),
        ((T.new_ones(()), T.new_ones(1)), lambda p: p, (None, (0.8, 2))),
        ((T.new_ones(()), {"l": 1.0}), lambda p: (p[0], p[1]["l"]), {1: (0.8, 2)}),
        ((T.new_ones(()), T.new_ones(())), lambda p: p, (0.8, 9)),
        (Shape(1.0, 1.0), lambda p: (p.height, p.lifetime), {"lifetime": (0.8, 2)}),
        ({"part": Decay()}, lambda p: (p["part"].height, p["part"].lifetime), {"part.lifetime": (0.8, 2)}),
        ((1.0, 1.0), lambda p: p.unbind(), (0.8, 9)),
    ],
)
def test_nested_unknowns_keep_their_form(start, read, bounds, tmp_path):
    def model(p):
        height, lifetime = read(p)
        return height * (-T / lifetime).exp() + 0.5

    result, shape = solve([model], [DATA], start, bounds=bounds), (-T / 0.8).exp()
    assert [float(value.detach()) for value in read(result.x)] == pytest.approx(
        [float(shape @ (DATA - 0.5) / shape.square().sum()), 0.8]
    )
    assert [value.isfinite().item() for value in read(result.uncertainty().std)] == [True, False]
    result.save(tmp_path / "fit")
    assert Result.load(tmp_path / "fit").cautions == result.cautions


def test_compare_takes_a_module_as_start_and_truth():
    truth = solve([lambda module: module(T)], [DATA], Decay()).x
    (errors,) = compare([lambda module: module(T)], [DATA], Decay(), ["lmk"], truth=truth).errors.values()
    assert errors[0] > 0.5 and errors[-1] < 1e-6


@pytest.mark.parametrize(
    ("start", "options", "text"),
    [
        (nn.Tanh(), {}, "no parameter"),
        ({"a": {}}, {}, "at least one entry"),
        ({"a.b": 1.0, "a": {"b": 1.0}}, {}, "same name"),
        ({"a": {"b": 1.0}}, {"bounds": {"a": {"c": (0, 2)}}}, "names 'a.c'"),
    ],
)
def test_unknowns_that_make_no_sense_are_refused(start, options, text):
    with pytest.raises(ValueError, match=text):
        solve([lambda p: T], [T], start, **options)


@pytest.mark.parametrize("size", [14, 520])
@pytest.mark.parametrize("level", [{"noise_std": 1}, {"delta": "auto"}])
def test_flat_unknowns_are_never_shrunk(size, level):
    matrix, data = torch.randn(3 * size, size, dtype=F64), torch.randn(3 * size, dtype=F64)
    problem, expected = ([lambda x: matrix @ x], [data], 0 * matrix[0]), torch.linalg.lstsq(matrix, data).solution
    result = solve(*problem, prior=priors.Flat(), **level)
    assert result.converged and result.weight == 0 and isinstance(result.prior, priors.Flat)
    assert result.x.dist(expected) < 0.03 * expected.norm()
    assert size > 512 or solve(*problem, **level).x.norm() < expected.norm() / 2


def test_a_flat_unknown_beside_a_field_is_free():
    (blur,), _, _, start, truth = blurred()
    design = torch.stack([(40 * k * torch.linspace(0, 1, 240, dtype=F64)).sin() * 1e3**-k for k in (1, 2, 3)], 1)
    data = blur(truth) + design @ T.new_tensor([1, 1e3, 1e6]) + 0.002 * torch.randn(240)
    x0, prior = {"field": start, "hum": T.new_zeros(3)}, {"hum": priors.Flat()}
    result = solve([lambda p: blur(p["field"]) + design @ p["hum"]], [data], x0, noise_std=0.002, prior=prior)
    np.testing.assert_allclose(result.x["hum"], np.linalg.lstsq(design, data - blur(result.x["field"]))[0], rtol=1e-3)
    assert result.weight > 0


@pytest.mark.parametrize("prior", [None, priors.Smooth()])
@pytest.mark.parametrize("make", [blurred, large_blur])
def test_a_field_does_not_depend_on_the_size_of_a_flat_unknown_beside_it(make, prior):
    system = make()
    (blur,), (data,), hum = system.models, system.data, torch.randn_like(system.data[0])
    options = {"delta": system.delta, "prior": {"field": prior}}
    models, start = [lambda p: blur(p["field"]) + p["hum"] * hum], {"field": system.start, "hum": 0.0}
    faint, loud = (solve(models, [data + size * hum], start, **options) for size in (0, 50))
    assert loud.converged and system.error(loud.x["field"]) < 1.2 * system.error(faint.x["field"])
