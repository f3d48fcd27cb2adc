"""The iteration against the paper's formulas and theorems."""

import pytest
import torch
from systems import F64, advance, close, dense_step, nonlinear, start
from torch.autograd.functional import jacobian

from torchlmk import LMKOptimizer, Status, solve

# For bend = 0.05: C = 1.05 and η ≤ 2·0.05/0.95, with which these meet the paper's conditions.
ETA, TAU, Q, ALPHA = 0.106, 4.0, 0.5, 1.2


@pytest.mark.parametrize("options", [{}, {"cg_steps": 20}])
@pytest.mark.parametrize("order", ["cyclic", [2, 0, 1]])
def test_iterates_loping_and_stopping_index_equal_the_dense_formula(order, options):
    system = nonlinear()
    x, optimizer = start(system, alpha=0.3, order=order, **options)
    expected, counts = system.start, []
    while counts[-1:] != [0]:
        counts.append(0)
        for i in range(3) if order == "cyclic" else order:
            assert (optimizer.index, optimizer.status) == (i, Status.RUNNING)
            residual = system.models[i](expected) - system.data[i]
            returned = optimizer.step(lambda i=i: system.models[i](x) - system.data[i])
            if residual.norm() >= 2 * system.delta[i]:
                expected = expected + dense_step(lambda z, i=i: system.models[i](z) - system.data[i], expected, 0.3)
                counts[-1] += 1
            close(x, expected)
            close(returned, residual.norm(), 1e-9)
    assert optimizer.converged and optimizer.cycle == len(counts)
    assert {1, 2} & set(counts)
    result = solve(*system.problem, delta=system.delta, alpha=0.3, order=order, **options)
    assert (result.active_steps, result.cycles) == (counts, len(counts) - 1)


@pytest.mark.parametrize("steps", [1, 2, 3, 5])
@pytest.mark.parametrize("weighted", [False, True])
def test_cg_steps_are_textbook_cg(steps, weighted):
    system = nonlinear(rows=(20,), unknowns=12)
    weights = torch.rand(12, dtype=F64) + 0.5 if weighted else torch.ones(12, dtype=F64)
    x, optimizer = start(system, alpha=0.05, cg_steps=steps, metric=weights if weighted else None)
    matrix = jacobian(system.models[0], system.start)
    adjoint = matrix.T / weights[:, None]
    h, defect = torch.zeros(12, dtype=F64), adjoint @ system.data[0]
    direction = defect
    for _ in range(steps):
        image = adjoint @ matrix @ direction + 0.05 * direction
        length = (weights * defect) @ defect / ((weights * direction) @ image)
        h, former, defect = h + length * direction, defect, defect - length * image
        direction = defect + (weights * defect) @ defect / ((weights * former) @ former) * direction
    advance(optimizer, system)
    close(x, h)
    assert optimizer.history[0].inner_steps == steps


def test_identities_of_lemma_2_1():
    system = nonlinear(rows=(4,), bend=0.05)
    x, optimizer = start(system, alpha=ALPHA)
    for _ in range(3):
        before = x.detach().clone()
        matrix, residual = jacobian(system.models[0], before), system.models[0](before) - system.data[0]
        advance(optimizer, system)
        h = x.detach() - before
        linearized = residual + matrix @ h
        close(linearized, ALPHA * torch.linalg.solve(matrix @ matrix.T + ALPHA * torch.eye(4, dtype=F64), residual))
        close(h, -matrix.T @ linearized / ALPHA)
        assert Q * residual.norm() <= linearized.norm() <= residual.norm()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("alpha", [ALPHA, "hanke"])
def test_error_is_monotone_and_the_stopping_index_bounded(seed, alpha):
    system = nonlinear(bend=0.05, seed=seed)
    x, optimizer = start(system, alpha=alpha, tau=TAU, q=Q)
    errors = [system.error(x)]
    while optimizer.status is Status.RUNNING:
        advance(optimizer, system)
        errors.append(system.error(x))
    assert optimizer.converged and errors == sorted(errors, reverse=True) and errors[-1] < errors[0]
    margin = TAU * (Q - ETA) - (1 + ETA)
    bound = ALPHA * 3 * float(system.truth.norm()) ** 2 / (2 * Q * TAU * margin * min(system.delta) ** 2)
    assert len(optimizer.history) - 3 <= bound
    for model, data, delta in zip(*system[:3], strict=True):
        assert (model(x) - data).norm() < TAU * delta


@pytest.mark.parametrize("alpha", [0.1, "hanke", "auto"])
@pytest.mark.parametrize("rows", [(2, 1, 3), (6,)])
def test_exact_data_lead_to_the_minimal_norm_solution(alpha, rows):
    system = nonlinear(rows=rows, unknowns=12, noise=0)
    guess = torch.linspace(-1, 1, 12, dtype=F64)
    # F_i is a monotone function of A_i x, so the solutions are those of the linear system.
    matrix = torch.cat([jacobian(model, system.start) for model in system.models])
    expected = guess + torch.linalg.pinv(matrix) @ matrix @ (system.truth - guess)
    result = solve(system.models, system.data, guess, delta=0, alpha=alpha)
    assert result.converged and not result.history.column("loped").any()
    close(result.x, expected)


@pytest.mark.parametrize("alpha", [0.1, "auto"])
def test_error_falls_with_the_noise(alpha):
    systems = [nonlinear(rows=(4, 4, 4), noise=noise) for noise in (1e-1, 1e-2, 1e-3, 1e-4, 1e-6)]
    errors = [s.error(solve(*s.problem, delta=s.delta, alpha=alpha).x) for s in systems]
    assert errors == sorted(errors, reverse=True) and errors[-1] < 1e-5


@pytest.mark.parametrize("shape", [(1, 5), (4, 9), (40, 50), (70, 90)])
@pytest.mark.parametrize("cg_steps", [None, 6])
def test_hanke_alpha_leaves_the_share_q(shape, cg_steps):
    system = nonlinear(rows=shape[:1], unknowns=shape[1])
    x, optimizer = start(system, alpha="hanke", q=0.7, cg_steps=cg_steps)
    advance(optimizer, system)
    remaining = jacobian(system.models[0], system.start) @ x - system.data[0]
    close(remaining.norm(), 0.7 * system.data[0].norm())
    if cg_steps is None:
        close(x, dense_step(lambda z: system.models[0](z) - system.data[0], system.start, optimizer.history[0].alpha))


def test_a_residual_exactly_at_the_threshold_is_not_loped():
    x = torch.zeros(1, requires_grad=True)
    optimizer = LMKOptimizer([x], delta=0.5, alpha=1.0)
    optimizer.step(lambda: x - 1)
    assert x.item() == 0.5


@pytest.mark.parametrize("options", [{"alpha": 1.0}, {"alpha": 1.0, "cg_steps": 3}, {"alpha": "hanke"}])
def test_passes_of_loped_and_scalar_steps(options):
    x, calls = torch.ones(4, dtype=F64, requires_grad=True), []

    def residual():
        calls.append("forward")
        value = x.square().sum() - 1
        value.register_hook(lambda _: calls.append("backward"))
        return value

    optimizer = LMKOptimizer([x], num_equations=2, delta=[10, 0.01], **options)
    optimizer.step(residual)
    assert calls == ["forward"]
    optimizer.step(residual)
    assert calls == ["forward", "forward", "backward"]
    assert [step[5:7] for step in optimizer.history] == [(1, 0), (1, 1)]


@pytest.mark.parametrize("order", ["shuffle", "spread"])
def test_each_cycle_visits_each_equation_once(order):
    system = nonlinear(rows=(1,) * 7, noise=0)

    def visits(seed):
        result = solve(*system.problem, order=order, seed=seed, alpha=1.0, max_cycles=4)
        return result.history.column("equation").reshape(4, 7).tolist()

    assert all(sorted(cycle) == list(range(7)) != cycle for cycle in visits(0))
    assert visits(0) == visits(0)
    assert (visits(0) != visits(1)) == (visits(0)[0] != visits(0)[1]) == (order == "shuffle")
