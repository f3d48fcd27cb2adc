"""Groups, dtypes, layouts and bounds."""

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear
from systems import F64, advance, close, dense_module_step, dense_step, flat, network, nonlinear, samples, start

from torchlmk import LMKOptimizer, Status, solve

SYSTEM = nonlinear(rows=(8,), unknowns=6)
INNER = pytest.mark.parametrize("cg_steps", [None, 40])


def residual(x):
    return SYSTEM.models[0](x) - SYSTEM.data[0]


@INNER
def test_groups_are_solved_jointly_with_their_own_options(cg_steps):
    a, b, c = (torch.zeros(2, dtype=F64, requires_grad=True) for _ in range(3))
    groups = [{"params": [a], "lr": 0.5}, {"params": [b], "metric": 4.0, "bounds": (-1e-3, 1e-3)}]
    optimizer = LMKOptimizer(groups, alpha=0.1, cg_steps=cg_steps)
    optimizer.add_param_group({"params": [c], "metric": lambda v: v / 2})
    optimizer.step(lambda: residual(torch.cat([a, b, c])))
    h = dense_step(residual, SYSTEM.start, 0.1, torch.diag(torch.tensor([1, 1, 4, 4, 2, 2], dtype=F64)))
    close(optimizer.x, torch.cat([h[:2] / 2, h[2:4].clamp(-1e-3, 1e-3), h[4:]]))


@pytest.mark.parametrize("change", ["add", "thaw"])
def test_the_unknown_may_grow_in_the_middle_of_a_cycle(change):
    system = nonlinear(rows=(4, 4, 4), noise=1e-4)
    a, b = torch.zeros(3, dtype=F64, requires_grad=True), torch.zeros(3, dtype=F64)
    optimizer = LMKOptimizer([a] if change == "add" else [a, b], num_equations=3, delta=system.delta)
    for step in range(90):
        if step == 7:
            assert not b.any()
            b.requires_grad_()
            if change == "add":
                optimizer.add_param_group({"params": [b]})
        optimizer.step(lambda: system.models[optimizer.index](torch.cat([a, b])) - system.data[optimizer.index])
    assert optimizer.converged and system.error(optimizer.x) < 1e-2


@INNER
def test_frozen_unused_and_tied_parameters(cg_steps):
    model, (inputs, targets) = network(3, 3, 3, 1), samples(10, 3)
    model[2].weight = model[0].weight
    model[0].bias.requires_grad_(False)
    model.unused = torch.nn.Parameter(torch.ones(2, dtype=F64))
    expected, frozen = dense_module_step(model, lambda: model(inputs) - targets, 0.1), model[0].bias.clone()
    LMKOptimizer(model.parameters(), alpha=0.1, cg_steps=cg_steps).step(lambda: model(inputs) - targets)
    close(flat(p for p in model.parameters() if p.requires_grad), expected)
    assert torch.equal(model[0].bias, frozen) and (model.unused == 1).all()


@pytest.mark.parametrize(
    "layout", [lambda t: t.contiguous(memory_format=torch.channels_last), lambda t: t.mT.contiguous().mT]
)
def test_layout_and_storage_are_kept(layout):
    system = nonlinear(rows=(8,), unknowns=24)
    x, weights = layout(torch.randn(2, 3, 2, 2, dtype=F64)).requires_grad_(), torch.rand(2, 3, 2, 2, dtype=F64) + 1

    def misfit(z):
        return system.models[0](z.reshape(-1)) - system.data[0]

    expected = x + dense_step(misfit, x.contiguous(), 0.1, torch.diag(weights.flatten()))
    storage = x.stride(), x.data_ptr()
    LMKOptimizer([x], alpha=0.1, metric=weights).step(lambda: misfit(x))
    close(x, expected)
    assert (x.stride(), x.data_ptr()) == storage


@INNER
@pytest.mark.parametrize("dtypes", [(torch.float32, torch.float32), (torch.float32, F64), (torch.bfloat16, F64)])
def test_dtypes_alone_and_together(dtypes, cg_steps):
    a, b = (torch.zeros(3, dtype=dtype, requires_grad=True) for dtype in dtypes)
    LMKOptimizer([a, b], alpha=0.1, cg_steps=cg_steps).step(lambda: residual(torch.cat([a, b])))
    assert (a.dtype, b.dtype) == dtypes
    close(flat([a, b]).double(), dense_step(residual, SYSTEM.start, 0.1), 30 * torch.finfo(dtypes[0]).eps)


@pytest.mark.parametrize("options", [{"alpha": 0.1}, {"alpha": 0.1, "cg_steps": 2}, {"alpha": "hanke"}, {}])
@pytest.mark.parametrize("form", [1, 2])
def test_complex_equals_the_real_problem_written_out(options, form):
    matrix, data = torch.randn(7, 4, dtype=torch.complex128), torch.randn(7, dtype=torch.complex128)
    z = torch.randn(4, dtype=torch.complex128, requires_grad=True)
    pairs = torch.view_as_real(z.detach()).clone().requires_grad_()
    weights = torch.rand(4, dtype=F64) + 1
    direct, real = (
        LMKOptimizer([z], metric=weights, **options),
        LMKOptimizer([pairs], metric=weights[:, None], **options),
    )

    def model(value):
        return matrix @ value + 0.01 * (matrix @ value.conj()) ** 2

    for _ in range(2):
        if form == 1:
            direct.step(lambda: model(z) - data)
        else:
            direct.loss(model(z), data).backward()
            direct.step()
        real.step(lambda: torch.view_as_real(model(torch.view_as_complex(pairs)) - data))
    close(torch.view_as_real(z), pairs)


@INNER
@pytest.mark.parametrize("form", [1, 2])
def test_sparse_gradients(cg_steps, form):
    dense = torch.nn.Embedding(9, 2, dtype=F64)
    sparse = torch.nn.Embedding.from_pretrained(dense.weight.detach().clone(), freeze=False, sparse=True)
    indices = torch.tensor([1, 4, 4, 7, 0, 1])
    expected = dense_module_step(dense, lambda: dense(indices).sin() - 0.3, 0.1)
    optimizer = LMKOptimizer(sparse.parameters(), alpha=0.1, cg_steps=cg_steps)
    if form == 1:
        optimizer.step(lambda: sparse(indices).sin() - 0.3)
    else:
        optimizer.loss(sparse(indices).sin(), 0.3).backward()
        optimizer.step()
    close(flat(sparse.parameters()), expected)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("blocks", "unknowns", "options"),
    [
        (1, 8, {}),
        (1, 70, {}),
        (4, 8, {}),
        (1, 8, {"alpha": 5.0}),
        (1, 8, {"cg_steps": 3}),
        (1, 8, {"route": "finite_difference"}),
        (1, 8, {"metric": lambda v: v + 0.3 * v.mean()}),
    ],
)
def test_bounds_hold_at_every_evaluation_and_the_constrained_minimum_is_reached(blocks, unknowns, options, seed):
    rng = np.random.default_rng(seed)
    matrix = torch.tensor(rng.standard_normal((3 * unknowns, unknowns)) + 0.3)
    data = matrix @ torch.tensor(rng.standard_normal(unknowns))
    low = -torch.rand(unknowns, dtype=F64)

    def model(x, rows):
        assert (x >= low).all() and (x <= 0.5).all()
        return rows @ x

    models = [lambda x, rows=rows: model(x, rows) for rows in matrix.chunk(blocks)]
    result = solve(models, data.chunk(blocks), torch.zeros_like(low), bounds=(low, 0.5), **options)
    expected = lsq_linear(matrix.numpy(), data.numpy(), (low.numpy(), 0.5), method="bvls")
    assert result.converged and expected.active_mask.any()
    close(result.x, torch.tensor(expected.x), 1e-6)


def test_a_noise_level_that_the_bounds_forbid_stalls():
    x, optimizer = start(SYSTEM, bounds=(0, 0.01))
    advance(optimizer, SYSTEM, 20)
    assert optimizer.status is Status.STALLED and "bounds" in optimizer.message and x.max() == 0.01


def test_automatic_metric_equals_weights_of_the_inverse_squared_size():
    def run(metrics):
        a, b = torch.tensor([2.0], dtype=F64, requires_grad=True), torch.tensor([5000.0], dtype=F64, requires_grad=True)
        optimizer = LMKOptimizer(
            [{"params": [p], "metric": m} for p, m in zip((a, b), metrics, strict=True)], delta=1e-6
        )
        for _ in range(10):
            optimizer.step(lambda: a / 2.7 + b / 5800 - 2)
        return optimizer.x

    close(run(["auto", "auto"]), run([1 / 4, 1 / 5000**2]))
    assert run(["auto", "auto"])[1] > 5800 > 5001 > run([None, None])[1]


def test_real_and_complex_parts_together():
    a, z = torch.zeros(3, requires_grad=True), torch.zeros(2, dtype=torch.complex64, requires_grad=True)
    LMKOptimizer([a, z], alpha=1.0, cg_steps=3).step(lambda: (a - 1, z - 1j))
    assert torch.allclose(a, torch.tensor(0.5)) and torch.allclose(z, torch.tensor(0.5j))


def test_bounds_that_change_are_followed():
    x, high = torch.zeros(2, requires_grad=True), torch.tensor(1.0)
    optimizer = LMKOptimizer([x], alpha=1e-9, bounds=(None, high))
    for limit in (1, 2):
        high.fill_(limit)
        optimizer.step(lambda: x - 5)
        assert (x == limit).all()
    high.fill_(1)
    with pytest.raises(ValueError, match="outside bounds"):
        optimizer.step(lambda: x - 5)
