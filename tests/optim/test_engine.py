"""`finish=True` in a loop of one's own, and what the history says of its steps."""

import copy
import itertools

import pytest
import torch
from systems import F64, blurred, in_a_loop, large_blur, nonlinear
from torch.utils.data import DataLoader, TensorDataset

from torchlmk import LMKOptimizer, Status, priors, solve

PRIORS = [None, priors.Smooth(), priors.TotalVariation()]


def kinds(history):
    return [name for name, _ in itertools.groupby(step.kind.name for step in history if step.kind)]


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("make", [blurred, large_blur])
def test_an_ordinary_loop_ends_where_solve_does(make, prior):
    system = make(2)
    std = system.delta[0] / system.data[0].numel() ** 0.5
    expected, x = solve(*system.problem, noise_std=std, prior=prior), system.start.clone().requires_grad_()
    optimizer = LMKOptimizer([x], num_equations=2, noise_std=std, prior=prior, finish=True)
    while optimizer.status is Status.RUNNING:
        for model, data in zip(system.models, system.data, strict=True):
            optimizer.zero_grad()
            optimizer.loss(model(x), data).backward()
            optimizer.step()
    assert optimizer.converged and system.error(x) == pytest.approx(system.error(expected.x), rel=0.05)
    assert optimizer.estimate().weight == pytest.approx(expected.weight, rel=0.5)


def test_further_epochs_leave_the_answer_alone():
    system = blurred(2)
    optimizer = in_a_loop(*system.problem, delta=system.delta, finish=True)
    answer, (x,) = optimizer.x, optimizer.param_groups[0]["params"]
    for _ in range(10):
        optimizer.step(lambda: system.models[optimizer.index](x) - system.data[optimizer.index])
    assert optimizer.converged and torch.equal(x, answer)


def train(matrix, data, **options):
    x, loader = (
        torch.zeros(matrix.shape[1], dtype=F64, requires_grad=True),
        DataLoader(TensorDataset(matrix, data), batch_size=len(data) // 4, shuffle=True),
    )
    optimizer = LMKOptimizer([x], num_equations=len(loader), finish=True, **options)
    while optimizer.status is Status.RUNNING:
        for rows, values in loader:
            optimizer.step(lambda rows=rows, values=values: rows @ x - values)
    return optimizer


def rows_of(system):
    matrix = torch.autograd.functional.jacobian(system.models[0], system.start, vectorize=True)
    return matrix.flatten(0, -system.start.ndim - 1).flatten(1), system.data[0].flatten()


def test_a_shuffling_loader_is_no_obstacle_to_a_small_problem():
    system = blurred()
    std = system.delta[0] / 240**0.5
    optimizer = train(*rows_of(system), noise_std=std)
    expected = system.error(solve(*system.problem, noise_std=std).x)
    assert optimizer.converged and system.error(optimizer.x) == pytest.approx(expected, rel=0.05)


def test_a_large_problem_says_why_it_cannot_finish_under_a_shuffling_loader():
    system = large_blur()
    with pytest.warns(UserWarning, match="shuffles"):
        optimizer = train(*rows_of(system), noise_std=system.delta[0] / system.data[0].numel() ** 0.5)
    assert optimizer.status is Status.STALLED and "shuffles" in optimizer.message
    assert system.error(optimizer.x.view_as(system.truth)) < 1.5 * system.error(
        solve(*system.problem, delta=system.delta).x
    )


@pytest.mark.parametrize("prior", PRIORS)
def test_a_checkpoint_at_any_step_of_a_large_finish_gives_the_same_run(prior):
    system = large_blur(2)
    options = {"delta": system.delta, "prior": prior, "finish": True}
    whole, x = in_a_loop(*system.problem, cycles=60, **options), system.start.clone().requires_grad_()
    optimizer = LMKOptimizer([x], num_equations=2, **options)
    for step in range(len(whole.history)):
        if step % 3 == 0:
            state, optimizer = copy.deepcopy(optimizer.state_dict()), LMKOptimizer([x], num_equations=2, prior=prior)
            optimizer.load_state_dict(state)
        optimizer.step(lambda index=optimizer.index: system.models[index](x) - system.data[index])
    assert torch.equal(optimizer.x, whole.x) and optimizer.history == whole.history


@pytest.mark.parametrize(
    ("make", "options", "expected"),
    [
        (blurred, {}, ["PROJECTION", "DENSE", "CLOSING"]),
        (blurred, {"alpha": 0.1, "max_cycles": 2}, ["PLAIN"]),
        (blurred, {"tau": 2, "cg_steps": 5}, ["CHECKED"]),
        (large_blur, {}, ["PROJECTION", "SECANT", "CLOSING"]),
        (large_blur, {"prior": priors.TotalVariation()}, ["PROJECTION", "PROXIMAL", "CLOSING"]),
    ],
)
def test_the_history_names_the_kind_of_step(make, options, expected):
    system = make(2)
    history = solve(*system.problem, delta=system.delta, **options).history
    assert kinds(history) == expected
    assert all(step.alpha != step.alpha for step in history if step.kind.name in ("DENSE", "SECANT", "PROXIMAL"))


@pytest.mark.parametrize("make", [blurred, large_blur])
def test_a_run_that_is_cut_short_returns_no_trial_point(make):
    system = make(2)
    swept = system.error(solve(*system.problem, delta=system.delta, tau=1.3).x)
    whole = solve(*system.problem, delta=system.delta, prior=priors.TotalVariation())
    first = next(index for index, step in enumerate(whole.history) if step.kind.name == "PROXIMAL") // 2
    for cycles in range(first + 1, first + 6):
        cut = solve(*system.problem, delta=system.delta, prior=priors.TotalVariation(), max_cycles=cycles)
        assert system.error(cut.x) < 1.2 * max(swept, system.error(whole.x))


@pytest.mark.parametrize(
    ("options", "text"),
    [({"tau": 2}, "Leave out either"), ({"alpha": 1.0}, "Leave out either"), ({"finish": 1}, "True")],
)
def test_a_finish_is_refused_where_sweeps_are_asked_for(options, text):
    with pytest.raises((ValueError, TypeError), match=text):
        LMKOptimizer([torch.zeros(2, requires_grad=True)], **{"finish": True} | options)


def test_a_robust_loss_in_a_loop_is_that_of_solve():
    system = nonlinear(rows=(40, 40))
    system.data[0][3] += 5
    expected = solve(*system.problem, delta=system.delta, loss="cauchy")
    optimizer = in_a_loop(*system.problem, delta=system.delta, robust="cauchy", finish=True)
    assert torch.equal(optimizer.x, expected.x) and system.error(optimizer.x) < 0.01


def test_a_prior_that_is_changed_in_the_middle_of_a_finish_is_honoured():
    system = large_blur(2)
    optimizer = in_a_loop(*system.problem, cycles=6, delta=system.delta, finish=True)
    (x,), optimizer.param_groups[0]["prior"] = optimizer.param_groups[0]["params"], priors.TotalVariation()
    while optimizer.status is Status.RUNNING:
        optimizer.step(lambda: system.models[optimizer.index](x) - system.data[optimizer.index])
    expected = solve(*system.problem, delta=system.delta, prior=priors.TotalVariation())
    assert optimizer.converged and system.error(x) == pytest.approx(system.error(expected.x), rel=0.1)
