"""Profile-likelihood intervals, against profiles that have a closed form."""

import math

import pytest
import torch
from scipy.optimize import brentq
from systems import F64

from torchlmk import priors, solve

TIMES = torch.linspace(0, 4, 30, dtype=F64)
RISE = 3.841459


def decay(p):
    return p["height"] * (-TIMES.to(p["height"]) / p["lifetime"]).exp()


def misfit_at(lifetime, data):
    shape = (-TIMES / lifetime).exp()
    return float(data @ data - (shape @ data) ** 2 / (shape @ shape))


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("is_given", [True, False])
def test_a_long_lifetime_is_lopsided(is_given, dtype):
    data, x0 = 2 * (-TIMES / 6).exp() + 0.25 * torch.randn(30), {"height": 1.0, "lifetime": 4.0}
    x0 = {name: torch.tensor(value, dtype=dtype) for name, value in x0.items()}
    result = solve([decay], [data.to(dtype)], x0, noise_std=0.25 if is_given else None)
    best, errors = result.x["lifetime"].item(), result.uncertainty()
    most = misfit_at(best, data) + RISE * (0.25**2 if is_given else misfit_at(best, data) / 28)
    right = [brentq(lambda lifetime: misfit_at(lifetime, data) - most, best, end) for end in (0.1, 1e4)]
    assert [end["lifetime"].item() for end in errors.interval(profile=True)] == pytest.approx(right, rel=2e-3)
    assert right[1] - best > 1.3 * (best - right[0])
    assert result.uncertainty().x["lifetime"] == best


def test_a_side_that_the_data_leave_open_is_infinite():
    data = 2 * (-TIMES / 40).exp() + 0.25 * (-1) ** torch.arange(30)
    result = solve([decay], [data], {"height": 1.0, "lifetime": 20.0}, noise_std=0.25, bounds=(0.01, None))
    low, high = result.uncertainty().interval(profile=True)
    assert high["lifetime"] == math.inf and 5 < low["lifetime"] < result.x["lifetime"] and high["height"] < 2.5


@pytest.mark.parametrize("events", [0, 3])
def test_the_limits_on_a_few_events(events):
    counts = (torch.arange(10) < events).double()
    result = solve([lambda total: total.expand(10) / 10], [counts], [2.0], loss="poisson", bounds=(0, None))

    def excess(total):
        return 2 * (total - events + (events and events * math.log(events / total))) - RISE

    right = [events and brentq(excess, 1e-3, events), brentq(excess, events, 50)]
    assert [end.item() for end in result.uncertainty().interval(profile=True)] == pytest.approx(right, rel=2e-3)


def test_a_linear_fit_has_the_plain_interval_and_a_fixed_unknown_none():
    basis = TIMES[:, None] ** torch.arange(4)
    bounds = TIMES.new_tensor([-math.inf] * 3 + [0]), TIMES.new_tensor([math.inf] * 3 + [0])
    errors = solve([lambda x: basis @ x], [torch.randn(30, dtype=F64)], 0 * basis[0], bounds=bounds).uncertainty()
    torch.testing.assert_close(errors.interval(0.68, profile=True), errors.interval(0.68), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("options", "cause"), [({"prior": priors.Smooth()}, "regularized"), ({"loss": "huber"}, "robust")]
)
def test_what_has_no_likelihood_of_its_own_is_refused(options, cause):
    result = solve([lambda x: x.repeat(10)], [torch.randn(30)], torch.zeros(3), noise_std=1.0, **options)
    with pytest.raises(ValueError, match=cause):
        result.uncertainty().interval(profile=True)
