"""Whatever goes wrong inside a step, the parameters and the optimizer are as before it."""

import gc
import math
import sys
import tracemalloc
from collections import OrderedDict

import pytest
import torch
from systems import F64, advance, close, nonlinear, start

import torchlmk
from torchlmk import DomainError, LMKOptimizer, Status, check_derivatives, solve

RULES = pytest.mark.parametrize(
    "options", [{}, {"cg_steps": 3}, {"alpha": 0.1}, {"alpha": 0.1, "cg_steps": 3}, {"alpha": "hanke"}]
)


def snapshot(optimizer):
    def plain(value):
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        return value.tolist() if isinstance(value, torch.Tensor) else value

    return repr((optimizer.x.tolist(), plain(optimizer.state_dict())))


@RULES
@pytest.mark.parametrize(
    ("fault", "text"),
    [
        (lambda x: x - math.nan, "residual"),
        (lambda x: x - math.inf, "residual"),
        (lambda x: (x - x.detach()).sqrt() + 1, "derivative"),
        (lambda x: (x - x.detach()).sqrt().sum() + 1, "derivative"),
    ],
)
@pytest.mark.parametrize("form", [1, 2])
def test_values_that_are_not_finite(options, fault, text, form):
    system = nonlinear()
    x, optimizer = start(system, **options)
    advance(optimizer, system, 4)
    before = snapshot(optimizer)
    with pytest.raises(FloatingPointError, match=f"{text} is not finite in equation 1, cycle 1"):
        if form == 2:
            optimizer.loss(fault(x)).backward()
        optimizer.step((lambda: fault(x)) if form == 1 else None)
    assert snapshot(optimizer) == before


def guarded_log(x):
    if (x <= 0).any():
        raise DomainError("x must be positive")
    return x.log()


@pytest.mark.parametrize("model", [torch.log, guarded_log])
def test_a_trial_step_outside_the_domain_is_shortened(model):
    result = solve([model], [[-9.0, -7.0]], [1.0, 1.0])
    assert result.converged
    close(result.x, torch.tensor([-9, -7], dtype=F64).exp())


def test_a_step_that_overflows_is_not_taken():
    x = torch.ones(1, requires_grad=True)
    with pytest.raises(FloatingPointError, match="step is not finite"):
        torchlmk.LKOptimizer([x], lr=1e30).step(lambda: 1e10 * x)
    assert x == 1


@RULES
@pytest.mark.parametrize("delta", [None, 0, 0.1])
def test_a_zero_residual_has_converged(options, delta):
    result = solve([torch.sin], [[0.0, 0.0]], [0.0, 0.0], delta=delta, **options)
    assert result.converged and not result.x.any()


@RULES
@pytest.mark.parametrize("delta", [None, 0, 0.1])
@pytest.mark.parametrize("size", [1, 3, 80])
def test_a_zero_jacobian_has_stalled(options, delta, size):
    result = solve([torch.square], [torch.ones(size)], torch.zeros(size), delta=delta, **options)
    assert result.status is Status.STALLED and "derivative vanishes" in result.message and not result.x.any()


@pytest.mark.parametrize("options", [{}, {"alpha": "hanke"}])
def test_a_tiny_start_is_not_taken_for_a_zero_jacobian(options):
    result = solve([lambda x: 2 * x], [torch.ones(3)], torch.full([3], 1e-9), delta=1e-3, **options)
    assert result.converged


@pytest.mark.parametrize("options", [{"alpha": 1.0}, {"alpha": "hanke"}, {}])
def test_cg_breakdown_on_a_rank_one_matrix(options):
    x = torch.zeros(4, dtype=F64, requires_grad=True)
    optimizer = LMKOptimizer([x], cg_steps=5, cg_tol=0, **options)
    optimizer.step(lambda: x.sum().expand(4) - 1)
    close(x, torch.full_like(x, 4 / (16 + optimizer.history[0].alpha)))


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_residuals_whose_squares_leave_float32(scale):
    x = torch.zeros(3, requires_grad=True)
    size = LMKOptimizer([x], alpha=1.0).step(lambda: x - scale)
    close(size, torch.tensor(3**0.5 * scale), 1e-6)
    close(x, torch.full([3], scale / 2), 1e-6)


@pytest.mark.parametrize(
    ("options", "steps"),
    [({}, 2), ({"alpha": 0.1, "cg_steps": 2, "route": "finite_difference"}, 0), ({"delta": None}, 32)],
)
def test_ctrl_c_at_any_line_of_a_step(options, steps, monkeypatch):
    # An interrupt in the very line that removes a hook must not leave it to other tests.
    monkeypatch.setattr(torch.nn.modules.module, "_global_forward_pre_hooks", OrderedDict())
    system = nonlinear(rows=(3, 2, 4), unknowns=3)
    _, optimizer = start(system, **options)
    advance(optimizer, system, steps)
    _, undisturbed = start(system, **options)
    advance(undisturbed, system, steps + 1)
    before, visited = snapshot(optimizer), set()

    def interrupt_at_new_line(frame, event, _):
        if torchlmk.__path__[0] not in frame.f_code.co_filename:
            return None
        place = frame.f_code, frame.f_lineno
        if event == "line" and place not in visited:
            visited.add(place)
            raise KeyboardInterrupt
        return interrupt_at_new_line

    while len(optimizer.history) == steps:
        sys.settrace(interrupt_at_new_line)
        try:
            advance(optimizer, system)
        except KeyboardInterrupt:
            assert snapshot(optimizer) == before
        finally:
            sys.settrace(None)
    assert len(visited) > 300 and snapshot(optimizer) == snapshot(undisturbed)


@pytest.mark.parametrize("form", [1, 2])
def test_nothing_but_the_history_grows(form):
    x = torch.zeros(3, requires_grad=True)
    optimizer = LMKOptimizer([x], num_equations=4)

    def run(steps):
        for _ in range(steps):
            target = torch.randn(3)
            if form == 2:
                optimizer.loss(x, target).backward()
            optimizer.step((lambda target=target: x - target) if form == 1 else None)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        first, second = run(100), run(400)
    finally:
        tracemalloc.stop()
    assert second - first < 400 * 120


@pytest.mark.parametrize("kind", [AssertionError, RuntimeError, ValueError, ZeroDivisionError])
@pytest.mark.parametrize("options", [{}, {"noise_std": 1e-6}])
def test_a_models_error_at_a_trial_point_is_a_shorter_step_and_one_warning(kind, options):
    def model(x):
        if (x <= 0).any():
            raise kind("underflow in dt")
        return x.log()

    with pytest.warns(UserWarning, match=f"{kind.__name__}.*underflow in dt") as caught:
        result = solve([model] * 2, [[-9.0, -7.0]] * 2, [1.0, 1.0], **options)
    assert len(caught) == 1 and result.converged
    close(result.x, torch.tensor([-9, -7], dtype=F64).exp(), 1e-6)
    assert check_derivatives(lambda x: model(x - 0.99), torch.ones(2, dtype=F64))


def test_the_models_own_error_is_raised_if_no_shorter_step_helps():
    def model(x):
        assert (x == 1).all(), "only here"
        return x

    with pytest.raises(AssertionError, match="only here"):
        solve([model], [[0.0, 0.0]], [1.0, 1.0])


def test_a_point_at_which_another_equation_fails_is_taken_back():
    result = solve([lambda x: x.expand(2), lambda x: 30 * x.log().expand(2)], [[-1.0, -1.0], [0.0, 0.0]], [2.0])
    assert result.converged and result.x.item() + 1 == pytest.approx(
        -900 * result.x.log().item() / result.x.item(), abs=1e-4
    )
