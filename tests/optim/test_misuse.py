"""Mistakes get an error or a warning with the remedy."""

import pytest
import torch
from systems import flat, network, samples

from torchlmk import LMKOptimizer

INPUTS, TARGETS = samples(8, 2)


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"num_equations": 0}, ValueError, "at least 1, got 0"),
        ({"num_equations": 2.0}, TypeError, "whole number"),
        ({"delta": [1, 2]}, ValueError, "2 entries, but num_equations=1"),
        ({"delta": -1}, ValueError, "got -1"),
        ({"delta": float("nan")}, ValueError, "got nan"),
        ({"delta": "guess"}, ValueError, "'auto'.*'guess'"),
        ({"delta": 1, "noise_std": 1}, ValueError, "not both"),
        ({"tau": 0.5}, ValueError, "at least 1.*0.5"),
        ({"alpha": 0}, ValueError, "above 0.*got 0"),
        ({"alpha": "big"}, ValueError, "'hanke', got 'big'"),
        ({"alpha": None}, TypeError, "got None"),
        ({"q": 1}, ValueError, "between 0 and 1"),
        ({"cg_steps": 0}, ValueError, "cg_steps"),
        ({"cg_tol": -1}, ValueError, "cg_tol"),
        ({"order": [0, 0], "num_equations": 2}, ValueError, r"permutation of range\(2\)"),
        ({"lr": -1}, ValueError, "lr.*-1"),
        ({"bounds": (1, 0)}, ValueError, "low <= high"),
        ({"bounds": 1}, ValueError, r"\(low, high\)"),
        ({"bounds": (1, 2)}, ValueError, "Clamp the initial guess"),
        ({"bounds": (torch.zeros(5), None)}, ValueError, r"shape \(5,\)"),
        ({"metric": torch.tensor([1.0, 0, 1])}, ValueError, "positive"),
        ({"metric": "h1"}, TypeError, "'h1'"),
        ({"route": "magic"}, ValueError, "'rows'.*'magic'"),
        ({"process_group": "all"}, TypeError, "'local'.*'all'"),
    ],
)
def test_bad_options(options, error, text):
    with pytest.raises(error, match=text):
        LMKOptimizer([torch.zeros(3, requires_grad=True)], **options)


def test_an_option_of_the_whole_run_is_refused_in_a_group():
    with pytest.raises(ValueError, match="alpha applies to all groups"):
        LMKOptimizer([{"params": [torch.zeros(3, requires_grad=True)], "alpha": 1.0}])


@pytest.mark.parametrize("key", ["weight_decay", "bound"])
def test_a_group_key_that_would_be_ignored_is_refused(key):
    with pytest.raises(ValueError, match=key):
        LMKOptimizer([{"params": [torch.zeros(3, requires_grad=True)], "name": "fine", key: 1.0}])


def test_a_penalty_before_the_loss_is_noticed_when_the_module_clears_the_gradients():
    model = network(2, 3, 1)
    optimizer = LMKOptimizer(model.parameters())
    with pytest.raises(ValueError, match="did not come from optimizer.loss"):
        for _ in range(2):
            model.zero_grad()
            model[0].bias.abs().sum().backward()
            optimizer.loss(model(INPUTS), TARGETS).backward()
            optimizer.step()


def test_an_input_that_changes_before_the_step_is_explained():
    model, inputs = network(2, 3, 1), INPUTS.clone()
    optimizer = LMKOptimizer(model.parameters())
    optimizer.loss(model(inputs), TARGETS).backward()
    inputs.zero_()
    with pytest.raises(RuntimeError, match="do not reuse an input buffer"):
        optimizer.step()


def outside(optimizer, model):
    residual = model(INPUTS) - TARGETS
    optimizer.step(lambda: residual)


def prediction_outside(optimizer, model):
    prediction = model(INPUTS)
    optimizer.step(lambda: prediction - TARGETS)


def plain_loss(optimizer, model):
    torch.nn.functional.mse_loss(model(INPUTS), TARGETS).backward()
    optimizer.step()


def penalty(optimizer, model):
    (optimizer.loss(model(INPUTS), TARGETS) + 1e-9 * model[0].weight.square().sum()).backward()
    optimizer.step()


def penalty_on_the_output(optimizer, model):
    prediction = model(INPUTS)
    (optimizer.loss(prediction, TARGETS) + prediction.abs().mean()).backward()
    optimizer.step()


def penalty_in_its_own_pass(optimizer, model):
    optimizer.zero_grad()
    model[0].bias.abs().sum().backward()
    optimizer.loss(model(INPUTS), TARGETS).backward()
    optimizer.step()


def negative_weight(optimizer, model):
    (-optimizer.loss(model(INPUTS), TARGETS)).backward()
    optimizer.step()


def negative_loss(optimizer, model):
    def closure():
        loss = model(INPUTS).mean() - 100
        loss.backward()
        return loss

    optimizer.step(closure)


def new_batch_in_closure(optimizer, model):
    batches = iter([5, 6])
    optimizer.step(lambda: model(INPUTS[: next(batches)]) - 1)


@pytest.mark.parametrize(
    ("mistake", "error", "text"),
    [
        (lambda optimizer, model: optimizer.step(), ValueError, "closure.*optimizer.loss"),
        (plain_loss, ValueError, "optimizer.loss"),
        (lambda optimizer, model: optimizer.step(model(INPUTS)), TypeError, "lambda"),
        (lambda optimizer, model: optimizer.step(lambda: None), TypeError, "returned None"),
        (lambda optimizer, model: optimizer.step(lambda: 1.0), TypeError, "must be a tensor"),
        (lambda optimizer, model: optimizer.step(lambda: model(INPUTS).detach()), ValueError, "detached"),
        (lambda optimizer, model: optimizer.step(lambda: network(2, 1)(INPUTS)), ValueError, "does not depend"),
        (lambda optimizer, model: optimizer.step(lambda: model(INPUTS[:0])), ValueError, "equation 0 is empty"),
        (lambda optimizer, model: optimizer.step(lambda: optimizer.loss(model(INPUTS))), ValueError, "backward"),
        (outside, ValueError, "outside the closure"),
        (prediction_outside, ValueError, "outside the closure"),
        (penalty, ValueError, "did not come from optimizer.loss"),
        (penalty_on_the_output, ValueError, "did not come from optimizer.loss"),
        (penalty_in_its_own_pass, ValueError, "did not come from optimizer.loss"),
        (negative_weight, ValueError, "weight -1"),
        (negative_loss, ValueError, "must not be negative"),
        (new_batch_in_closure, ValueError, "fetch the batch outside"),
    ],
)
def test_mistakes_in_a_loop_lose_nothing(mistake, error, text):
    model = network(2, 3, 1)
    optimizer, before = LMKOptimizer(model.parameters()), flat(model.parameters())
    with pytest.raises(error, match=text):
        mistake(optimizer, model)
    assert torch.equal(flat(model.parameters()), before) and not optimizer.history
    optimizer.loss(model(INPUTS), TARGETS).backward()
    optimizer.step()
    assert not torch.equal(flat(model.parameters()), before)


@pytest.mark.parametrize(
    ("closure", "text"),
    [
        (lambda prediction: prediction - TARGETS[:, 0], "broadcast"),
        (lambda prediction: torch.nn.MSELoss()(prediction, TARGETS), "looks like a loss"),
        (lambda prediction: 0.5 * ((prediction - TARGETS) ** 2).sum(), "looks like a loss"),
    ],
)
def test_suspicious_residuals(closure, text):
    model = network(2, 3, 1)
    with pytest.warns(UserWarning, match=text):
        LMKOptimizer(model.parameters()).step(lambda: closure(model(INPUTS)))


def test_loss_warns_of_broadcasting():
    model = network(2, 3, 1)
    with pytest.warns(UserWarning, match=r"\(8, 1\).*\(8,\)") as caught:
        LMKOptimizer(model.parameters()).loss(model(INPUTS), TARGETS[:, 0])
    assert caught[0].filename == __file__


def test_a_closure_with_private_randomness_is_reported():
    x, drift = torch.zeros(2, requires_grad=True), iter(range(1, 1000))
    with pytest.warns(UserWarning, match="different residuals"):
        LMKOptimizer([x]).step(lambda: x + 10 * next(drift))
