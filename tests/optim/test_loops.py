"""Forms 2 and 3, and the parts of an ordinary training loop."""

import copy
import weakref

import numpy as np
import pytest
import torch
from systems import F64, close, dense_module_step, flat, network, samples
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

from torchlmk import LKOptimizer, LMKOptimizer, Simulator, Status

INPUTS, TARGETS = samples(24, 2)


def loop_step(optimizer, model, inputs=INPUTS, targets=TARGETS):
    optimizer.zero_grad()
    loss = optimizer.loss(model(inputs), targets)
    loss.backward()
    return loss


def stepped(drive, steps=1, **options):
    model = network(2, 6, 1)
    optimizer = LMKOptimizer(model.parameters(), **{"alpha": 0.1} | options)
    for _ in range(steps):
        drive(optimizer, model)
    return flat(model.parameters())


def form_1(optimizer, model):
    optimizer.step(lambda: model(INPUTS) - TARGETS)


def form_2(optimizer, model):
    loop_step(optimizer, model)
    optimizer.step()


def form_2_in_closure(optimizer, model):
    optimizer.step(lambda: loop_step(optimizer, model))


@pytest.mark.parametrize("options", [{}, {"cg_steps": 2}, {"alpha": "hanke"}, {"alpha": "auto"}, {"delta": 1.0}])
@pytest.mark.parametrize("drive", [form_2, form_2_in_closure])
def test_form_2_takes_the_step_of_form_1(drive, options):
    # Without a closure, "auto" estimates its trial residuals; the steps are equal while the estimates are good.
    steps = 2 if drive is form_2 and options.get("alpha") == "auto" else 6
    close(stepped(drive, steps, **options), stepped(form_1, steps, **options))


def test_loss_has_the_value_and_gradient_of_mse_loss():
    model, other = network(2, 6, 1), torch.ones((), dtype=F64, requires_grad=True)
    expected = torch.nn.MSELoss()(other * model(INPUTS), TARGETS)
    gradients = torch.autograd.grad(expected, [other, *model.parameters()])
    loss = LMKOptimizer(model.parameters()).loss(other * model(INPUTS), TARGETS)
    loss.backward()
    assert loss == expected
    close(flat([other.grad, *(p.grad for p in model.parameters())]), flat(gradients))


def test_accumulated_batches_form_one_equation():
    def accumulate(optimizer, model):
        optimizer.zero_grad()
        for inputs, targets in zip(INPUTS.split(10), TARGETS.split(10), strict=True):
            (optimizer.loss(model(inputs), targets) * len(inputs) / 24).backward()
        optimizer.step()

    close(stepped(accumulate, 2), stepped(form_1, 2))


def test_terms_keep_their_weights():
    def weighted(optimizer, model):
        (optimizer.loss(model(INPUTS), TARGETS) + 0.3 * optimizer.loss(model[0].weight)).backward()
        optimizer.step()

    def written_out(optimizer, model):
        optimizer.step(lambda: ((model(INPUTS) - TARGETS) * (36 / 24) ** 0.5, model[0].weight * (0.3 * 36 / 12) ** 0.5))

    close(stepped(weighted, 2), stepped(written_out, 2))


def validation(optimizer, model):
    optimizer.loss(model(INPUTS), 5.0)
    with torch.no_grad():
        optimizer.loss(model(INPUTS), 5.0)


def stale_gradient(optimizer, model):
    model(INPUTS).sum().backward()


def logged_gradient(optimizer, model):
    torch.autograd.grad(optimizer.loss(model(INPUTS), 5.0), list(model.parameters()))


def batch_dropped_by_optimizer(optimizer, model):
    optimizer.loss(model(INPUTS), 5.0).backward()
    optimizer.zero_grad()


def batch_dropped_by_module(optimizer, model):
    optimizer.loss(model(INPUTS), 5.0).backward()
    model.zero_grad()


@pytest.mark.parametrize(
    "distraction", [validation, stale_gradient, logged_gradient, batch_dropped_by_optimizer, batch_dropped_by_module]
)
@pytest.mark.parametrize("form", [1, 2])
def test_what_is_not_part_of_the_step_changes_nothing(distraction, form):
    def drive(optimizer, model):
        distraction(optimizer, model)
        if form == 1:
            form_1(optimizer, model)
        else:
            optimizer.loss(model(INPUTS), TARGETS).backward()
            optimizer.step()

    close(stepped(drive, 2), stepped(form_1, 2))


def test_zero_grad_may_stand_between_loss_and_backward():
    def drive(optimizer, model):
        loss = optimizer.loss(model(INPUTS), TARGETS)
        optimizer.zero_grad(set_to_none=False)
        loss.backward()
        optimizer.step()

    close(stepped(drive, 3), stepped(form_1, 3))


def test_a_kept_loss_does_not_keep_the_graph():
    model = network(2, 6, 1)
    optimizer, inputs = LMKOptimizer(model.parameters()), INPUTS.clone()
    loss, watched = loop_step(optimizer, model, inputs), weakref.ref(inputs)
    optimizer.step()
    del inputs
    assert watched() is None and loss > 0


def test_grad_scaler_does_not_scale_the_equation():
    scaler = torch.amp.GradScaler("cpu")

    def drive(optimizer, model):
        optimizer.zero_grad()
        scaler.scale(optimizer.loss(model(INPUTS), TARGETS)).backward()
        scaler.step(optimizer)
        scaler.update()

    close(stepped(drive, 2), stepped(form_1, 2))


def loss_closure(optimizer, model):
    def closure():
        optimizer.zero_grad()
        loss = (model(INPUTS) - TARGETS).square().mean()
        loss.backward()
        return loss

    return closure


def test_form_3_steps_on_the_root_of_the_loss_and_warns_once():
    model = network(2, 6, 1)
    optimizer = LMKOptimizer(model.parameters(), alpha=0.1)
    loss = (model(INPUTS) - TARGETS).square().mean()
    expected = dense_module_step(model, lambda: (model(INPUTS) - TARGETS).square().mean().sqrt(), 0.1)
    with pytest.warns(UserWarning, match="form 1.*form 2"):
        assert optimizer.step(loss_closure(optimizer, model)) == loss
    close(flat(model.parameters()), expected)
    optimizer.step(loss_closure(optimizer, model))


@pytest.mark.filterwarnings("ignore:The closure gives only a loss")
def test_form_3_finds_a_minimum_above_zero():
    model = network(2, 1)
    optimizer = LMKOptimizer(model.parameters())
    while optimizer.status is Status.RUNNING and optimizer.cycle < 500:
        optimizer.step(loss_closure(optimizer, model))
    design = torch.cat([INPUTS, torch.ones(24, 1, dtype=F64)], 1)
    assert optimizer.converged
    close(flat(model.parameters()), torch.linalg.lstsq(design, TARGETS).solution[:, 0], 1e-5)


@pytest.mark.parametrize("shuffle", [False, True])
def test_data_loader_with_a_short_last_batch_stops_at_the_noise_level(shuffle):
    inputs, clean = samples(450, 2, dtype=torch.float32)
    loader = DataLoader(TensorDataset(inputs, clean + 0.05 * torch.randn(450, 1)), batch_size=100, shuffle=shuffle)
    model = network(2, 24, 1, dtype=torch.float32)
    optimizer = LMKOptimizer(model.parameters(), num_equations=len(loader), noise_std=0.05, tau=1.5)
    while optimizer.status is Status.RUNNING:
        for batch in loader:
            loop_step(optimizer, model, *batch)
            optimizer.step()
    assert optimizer.converged and (model(inputs) - clean).square().mean().sqrt() < 0.06
    assert optimizer.history[4].threshold == pytest.approx(1.5 * 0.05 * 50**0.5)


@pytest.mark.parametrize("kind", [LMKOptimizer, LKOptimizer])
def test_warm_up_from_zero_ends_nothing_and_scales_the_step(kind):
    model = network(2, 6, 1)
    options, twin = {"alpha": 0.1} if kind is LMKOptimizer else {}, copy.deepcopy(model)
    optimizer, before = kind(model.parameters(), **options), flat(model.parameters())
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 0.0 if step < 5 else 0.25)
    for _ in range(6):
        form_2(optimizer, model)
        scheduler.step()
        assert optimizer.status is Status.RUNNING
    form_1(kind(twin.parameters(), **options), twin)
    close(flat(model.parameters()) - before, 0.25 * (flat(twin.parameters()) - before))


def test_step_hooks_run_once_for_each_step():
    model, calls = network(2, 6, 1), []
    optimizer = LMKOptimizer(model.parameters())
    optimizer.register_step_pre_hook(lambda *_: calls.append(("before", optimizer.cycle)))
    optimizer.register_step_post_hook(lambda *_: calls.append(("after", optimizer.cycle)))
    form_1(optimizer, model)
    assert calls == [("before", 0), ("after", 1)]


@pytest.mark.parametrize("drive", [form_1, form_2, form_2_in_closure])
def test_autocast_around_the_whole_loop(drive):
    model = network(2, 16, 1, dtype=torch.float32)
    optimizer = LMKOptimizer(model.parameters())
    with torch.autocast("cpu", torch.bfloat16):
        for _ in range(25):
            drive(optimizer, lambda inputs: model(inputs.float()))
    assert (model(INPUTS.float()) - TARGETS).square().mean() < 1e-3


def test_step_works_under_no_grad():
    close(stepped(torch.no_grad()(form_1), alpha="auto"), stepped(form_1, alpha="auto"))


def test_residuals_may_be_nested():
    def nested(optimizer, model):
        optimizer.step(lambda: {"a": [model(INPUTS[:5]) - TARGETS[:5]], "b": ((model(INPUTS[5:]) - TARGETS[5:]).T,)})

    close(stepped(nested), stepped(form_1))


def test_grad_scaler_skips_an_overflow_and_refuses_unscaling():
    x, scaler = torch.zeros(9, requires_grad=True), torch.amp.GradScaler("cpu")
    optimizer = LMKOptimizer([x], num_equations=3)
    for target in (torch.inf, 2.0, 1.0):
        optimizer.zero_grad()
        scaler.scale(optimizer.loss(x, target)).backward()
        if target != 1:
            scaler.step(optimizer)
            scaler.update()
    assert optimizer.index == 2 and optimizer.history[1].residual == pytest.approx(6)
    scaler.unscale_(optimizer)
    with pytest.raises(ValueError, match="unscale_"):
        scaler.step(optimizer)
    assert not hasattr(optimizer, "grad_scale")


@pytest.mark.parametrize("with_derivative", [False, True])
def test_a_simulator_whose_curvature_autograd_cannot_see(with_derivative):
    def slope(x, w):
        return w / np.cosh(x) ** 2

    model, x = Simulator(np.tanh, slope, slope if with_derivative else None), torch.full([4], 2.0, dtype=F64)
    optimizer = LMKOptimizer([x.requires_grad_()])
    for _ in range(60):
        optimizer.loss(model(x), 0.3).backward()
        optimizer.step()
    close(x, torch.full_like(x, 0.3).atanh(), 1e-6)


@pytest.mark.parametrize("drive", [form_1, form_2])
def test_a_reentrant_checkpoint_is_refused(drive):
    model = network(2, 6, 1)
    with pytest.raises(ValueError, match="use_reentrant=False"):
        drive(
            LMKOptimizer(model.parameters()),
            lambda x: checkpoint(model, x.clone().requires_grad_(), use_reentrant=True),
        )


def test_a_frozen_network_can_be_evaluated():
    model = network(2, 6, 1)
    optimizer = LMKOptimizer(model.parameters())
    prediction = model.requires_grad_(False)(INPUTS.clone().requires_grad_())
    assert optimizer.loss(prediction, TARGETS) == torch.nn.functional.mse_loss(prediction, TARGETS)


@pytest.mark.parametrize("options", [{}, {"noise_std": 1e-3, "cg_steps": 5, "num_equations": 2}])
def test_the_precision_may_change_in_mid_run(options):
    model = network(2, 12, 1, dtype=torch.float32)
    optimizer = LMKOptimizer(model.parameters(), **options)
    for dtype in [torch.float32] * 3 + [F64] * 40:
        loop_step(optimizer, model.to(dtype), INPUTS.to(dtype), TARGETS.to(dtype))
        optimizer.step()
    assert optimizer.history[-1].residual < optimizer.history[3].residual / 5


def test_a_constant_small_lr_is_pointed_out_once():
    with pytest.warns(UserWarning, match="pass lr=1") as caught:
        stepped(form_1, 50, alpha="auto", lr=0.01)
    assert len(caught) == 1


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("drive", [form_1, form_2])
def test_targets_of_any_size(drive, scale):
    model = network(2, 1, dtype=torch.float32)
    optimizer, targets = LMKOptimizer(model.parameters()), scale * (1 + INPUTS[:, :1].float())
    for _ in range(60):
        loop_step(optimizer, model, INPUTS.float(), targets)
        optimizer.step(None if drive is form_2 else lambda: model(INPUTS.float()) - targets)
    close(flat(model.parameters()), scale * torch.tensor([1.0, 0, 1]), 1e-4)
