"""`alpha="auto"` with nothing tuned."""

import nist
import pytest
import torch
from systems import F64, advance, blurred, close, in_a_loop, network, nonlinear, samples, start

from torchlmk import LMKOptimizer, Status, solve
from torchlmk.problems import doping


@pytest.mark.parametrize("name", nist.MODELS)
def test_nist_certified_values(name, public_data):
    if not (public_data("nist") / f"{name}.dat").exists():
        pytest.skip(f"{name} is not in the data folder")
    problem = nist.load(public_data("nist"), name)
    for guess in problem.starts:
        result = solve([problem.model], [problem.data], guess.tolist())
        assert result.converged and problem.digits(result.x) >= (6 if name in ("Misra1a", "Chwirut2") else 4)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_rosenbrock(dtype):
    def model(x):
        return torch.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])

    result = solve([model], [[0, 0]], torch.tensor([-1.2, 1.0], dtype=dtype))
    assert result.converged and result.cycles < 30
    close(result.x, torch.ones(2, dtype=dtype), 100 * torch.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("model", "solution"),
    [(lambda x: x + x**3, 0.0), (lambda x: x + 1e6 - (1e6 + 0.1) + 1e-11, 0.1), (lambda x: 3 * x - 0.1, 1 / 30)],
)
@pytest.mark.parametrize("alpha", ["auto", "hanke", 1.0])
def test_exact_data_converge_at_rounding_level(model, solution, alpha):
    result = solve([model], [[0.0, 0.0]], [0.7, -0.4], delta=0, alpha=alpha)
    assert (result.x - solution).abs().max() < 1e-9
    assert result.converged or solution == 0.1


@pytest.mark.parametrize("alpha", ["auto", "hanke", 1.0])
@pytest.mark.parametrize("shape", [(30, 4), (200, 70)])
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_unknown_noise_gives_the_least_squares_solution(alpha, shape, dtype):
    matrix, data = torch.randn(shape, dtype=dtype), torch.randn(shape[0], dtype=dtype)
    result = solve([lambda x: matrix @ x], [data], torch.zeros(shape[1], dtype=dtype), alpha=alpha)
    assert result.converged
    close(result.x, torch.linalg.lstsq(matrix, data).solution, torch.finfo(dtype).eps ** 0.5)


@pytest.mark.parametrize("blocks", [3, 40])
def test_inconsistent_equations_without_a_noise_level(blocks):
    matrix, data = torch.randn(40, 4, dtype=F64), torch.randn(40, dtype=F64)
    problem = [lambda x, a=a: a @ x for a in matrix.chunk(blocks)], data.chunk(blocks), torch.zeros(4, dtype=F64)
    result = solve(*problem)
    assert result.converged
    close(result.x, torch.linalg.lstsq(matrix, data).solution)
    # The paper's iteration circles that solution, and must not claim to have reached it.
    assert solve(*problem, alpha=1.0).status is Status.STALLED


def test_a_step_too_short_to_register_is_no_convergence():
    system = nonlinear(rows=(9,))
    assert solve(system.models, system.data, torch.ones(6, dtype=F64), alpha=1e30).status is Status.STALLED


@pytest.mark.parametrize(("dtype", "factor"), [(F64, 1e8), (F64, 1e-8), (torch.float32, 1e4), (torch.float32, 1e-4)])
@pytest.mark.parametrize("system", [nonlinear(), nonlinear(rows=(20,))._replace(delta=None), blurred(4, noise=0.02)])
def test_units_do_not_matter(dtype, factor, system):
    def run(of_data, of_unknown):
        models = [lambda x, model=model: of_data * model(x / of_unknown) for model in system.models]
        delta = system.delta and [of_data * level for level in system.delta]
        result = solve(
            models, [of_data * y for y in system.data], (system.start + 0.1).to(dtype) * of_unknown, delta=delta
        )
        assert result.converged
        return result.x / of_unknown

    for scaled in (run(factor, 1), run(1, factor)):
        close(scaled, run(1, 1), 1e-7 if dtype is F64 else 2e-3)


@pytest.mark.parametrize("system", [blurred(1, 1e-3), blurred(6, 1e-3), blurred(24, 1e-3, interleaved=False)])
def test_ill_posed_problems_come_out_about_as_with_a_tuned_alpha(system):
    # With τ near 1, all runs end at the same residual, and none is helped by a lucky last step.
    options = {"delta": system.delta, "tau": 1.2, "max_cycles": 60}
    tuned = min(system.error(solve(*system.problem, alpha=alpha, **options).x) for alpha in (1e-3, 1e-4))
    result = solve(*system.problem, **options)
    assert result.converged and result.cycles < 25 and system.error(result.x) < 2 * tuned


def test_doping_needs_few_cycles_on_any_mesh():
    cycles = []
    for resolution in (16, 32, 64):
        experiment = doping.make_experiment(resolution=resolution)
        result = experiment.solve(cg_steps=None)
        assert experiment.error(result.x) < 1.03 * experiment.error(experiment.solve(alpha=5e-4).x)
        cycles.append(result.cycles)
    assert max(cycles) <= min(20, min(cycles) + 1)


def test_steps_of_a_few_cg_iterations_do_not_undo_each_other():
    result = doping.make_experiment(measurement="density").solve(cg_steps=3)
    assert result.converged and result.cycles < 25


@pytest.mark.parametrize("blocks", [1, 6])
@pytest.mark.parametrize("share", [0.2, 1e-3])
def test_too_small_a_delta_stalls_with_a_useful_iterate(blocks, share):
    system = blurred(blocks)
    result = solve(*system.problem, delta=[share * level for level in system.delta])
    assert result.status is Status.STALLED and result.cycles < 150 and system.error(result.x) < 0.3
    assert "level is too low" in result.message


def test_the_equations_that_contradict_each_other_are_named():
    models = [lambda x: x[0], lambda x: x[1], lambda x: x[0]]
    result = solve(models, [1.0, 5.0, 3.0], [0.0, 0.0], delta=0.1)
    assert result.status is Status.STALLED and abs(result.x[0] - 2) < 0.5 and abs(result.x[1] - 5) < 0.2
    assert [f" {index} (residual" in result.message for index in range(3)] == [True, False, True]


def test_a_run_without_a_step_suspects_delta():
    result = solve(*nonlinear().problem, delta=100)
    assert (result.converged, result.cycles, result.active_steps) == (True, 0, [0]) and "too large" in result.message


def test_stepping_goes_on_after_convergence():
    system = nonlinear()
    x, optimizer = start(system)
    advance(optimizer, system, 60)
    assert optimizer.converged
    x.detach().zero_()
    advance(optimizer, system)
    assert optimizer.status is Status.RUNNING
    advance(optimizer, system, 59)
    assert optimizer.converged


@pytest.mark.parametrize("num_equations", [1, 10])
def test_training_on_noisy_batches_does_not_chase_the_noise(num_equations):
    (inputs, clean), model = samples(600, 2, dtype=torch.float32), network(2, 30, 1, dtype=torch.float32)
    batches = list(zip(inputs.split(60), (clean + 0.1 * torch.randn(600, 1)).split(60), strict=True))
    optimizer = LMKOptimizer(model.parameters(), num_equations=num_equations)
    for batch, targets in batches * 15:
        optimizer.loss(model(batch), targets).backward()
        optimizer.step()
    assert (model(inputs) - clean).square().mean().sqrt() < 0.04


@pytest.mark.parametrize(("blocks", "level"), [(240, "delta"), (60, "noise_std")])
def test_many_small_equations_do_not_pile_up_noise(blocks, level):
    exact = blurred(blocks, noise=0)
    errors = [0.001 * torch.randn_like(y) for y in exact.data]
    options = {level: [float(error.norm()) for error in errors] if level == "delta" else 0.001}
    result = solve(
        exact.models, [y + error for y, error in zip(exact.data, errors, strict=True)], exact.start, **options
    )
    assert exact.error(result.x) < 0.1


@pytest.mark.parametrize("delta", [None, 0, 1e-3])
def test_a_badly_scaled_fit_in_several_blocks(delta):
    times, truth = torch.linspace(0, 800, 40, dtype=F64), torch.tensor([240, 5.5e-4], dtype=F64)
    models = [lambda b, t=t: b[0] * (1 - torch.exp(-b[1] * t)) for t in times.chunk(4)]
    result = solve(models, [model(truth) for model in models], [500, 1e-4], delta=delta)
    assert result.converged and (result.x / truth - 1).abs().max() < 1e-3


def test_a_minimum_with_a_singular_jacobian():
    def freudenstein_roth(x):
        return torch.stack([x[0] + ((5 - x[1]) * x[1] - 2) * x[1], x[0] + ((x[1] + 1) * x[1] - 14) * x[1]])

    for guess in ([0.5, -2.0], [5.0, -20.0], [50.0, -200.0]):
        result = solve([freudenstein_roth], [[13, 29]], guess)
        assert result.converged and result.history[-1].residual ** 2 == pytest.approx(48.9842, rel=1e-5)


def test_a_large_row_does_not_hide_small_ones():
    truth = torch.tensor([1e4, 1e-3, 2e-3])
    result = solve(
        [lambda x: torch.cat([x[:1], x[1:] + 1e3 * x[1:] ** 2])],
        [[1e4, 2e-3, 6e-3]],
        truth * torch.tensor([1, 9, 9]),
        delta=0,
    )
    assert result.converged and (result.x / truth - 1).abs().max() < 1e-3


def test_new_data_after_convergence_are_a_new_problem():
    x = torch.zeros(1, dtype=F64, requires_grad=True)
    optimizer = LMKOptimizer([x], num_equations=2, delta=1e-3)
    for targets in ([1.0, 1.0], [-3.1, -2.9]):
        for _ in range(160):
            optimizer.step(lambda targets=targets: x - targets[optimizer.index])
            if optimizer.status is not Status.RUNNING and optimizer.index == 0:
                break
    assert optimizer.status is Status.STALLED and x.item() == pytest.approx(-3, abs=0.01)


def test_a_small_lr_is_slow_but_no_stall():
    system = nonlinear(rows=(30,))
    assert solve(*system.problem, delta=system.delta, lr=1e-3, max_cycles=150).status is Status.MAX_CYCLES


@pytest.mark.parametrize("seed", range(3))
def test_a_float32_network_at_the_noise_floor(seed):
    model, inputs = network(1, 16, 16, 1, dtype=torch.float32, seed=seed), torch.linspace(-1, 1, 200)[:, None]
    targets, optimizer = (6 * inputs).sin() + 0.05 * torch.randn(200, 1), LMKOptimizer(model.parameters())
    sizes = [optimizer.step(lambda: model(inputs) - targets) for _ in range(50)]
    assert sizes[-1] < 0.055 * 200**0.5 and optimizer.status is Status.RUNNING


@pytest.mark.parametrize("num_equations", [1, 20])
def test_the_scatter_of_batches_does_not_freeze_slow_progress(num_equations):
    model, inputs = network(1, 20, 1, dtype=torch.float32, seed=1), samples(20_000, 1, dtype=torch.float32)[0]
    optimizer = LMKOptimizer(model.parameters(), num_equations=num_equations)
    for batch in inputs.split(1000) * 20:
        optimizer.step(lambda batch=batch: model(batch) - torch.sinc(10 * batch))
    assert (model(inputs) - torch.sinc(10 * inputs)).square().mean() < 1.5e-4


@pytest.mark.parametrize("start", ["zeros", "sizes"])
@pytest.mark.parametrize("form", [1, 2])
def test_many_unknowns_of_unlike_size_in_a_loop(start, form):
    sizes = torch.logspace(-4, 4, 80)
    matrix = torch.randn(300, 80) / sizes
    data = matrix @ (sizes * torch.randn(80)) + 0.1 * torch.randn(300)
    x = (sizes * (start == "sizes")).requires_grad_()
    optimizer = LMKOptimizer([x])
    while optimizer.status is Status.RUNNING and optimizer.cycle < 100:
        optimizer.loss(matrix @ x, data).backward()
        optimizer.step((lambda: matrix @ x - data) if form == 1 else None)
    assert optimizer.converged
    close(x / sizes, torch.linalg.lstsq(matrix * sizes, data).solution, 1e-3)


@pytest.mark.parametrize("alpha", [1.0, "hanke"])
def test_an_unknown_that_the_units_hide_is_no_least_squares_solution(alpha):
    matrix = torch.randn(200, 70) * torch.tensor([1e-8] + [1.0] * 69)
    data = matrix[:, 0] * 1e8 + matrix[:, 1] + 0.01 * torch.randn(200)
    result = solve([lambda x: matrix @ x], [data], torch.zeros(70), alpha=alpha, max_cycles=40)
    assert not result.converged or result.x[0] > 9e7


def test_a_column_that_vanishes_at_the_minimum():
    result = solve([lambda x: torch.stack([x[0] - 1, x[1] ** 2 + 1, x[0] - 2])], [[0, 0, 0]], [0.3, 0.8])
    assert result.converged
    close(result.x, torch.tensor([1.5, 0], dtype=F64), 1e-4)


def unlike_columns(unknowns, blocks):
    sizes = torch.logspace(-3, 3, unknowns, dtype=F64)
    matrix = torch.randn(4 * unknowns, unknowns, dtype=F64) / sizes
    data = matrix @ (sizes * torch.randn(unknowns)) + 0.1 * torch.randn(len(matrix))
    best = torch.linalg.lstsq(matrix * sizes, data).solution
    problem = [lambda x, a=a: a @ x for a in matrix.chunk(blocks)], data.chunk(blocks), 0 * sizes
    return problem, lambda x: (x / sizes - best).abs().max()


@pytest.mark.parametrize("blocks", [1, 4, 8])
def test_units_that_the_start_does_not_show_do_not_keep_a_loop_from_the_noise_level(blocks):
    problem, distance = unlike_columns(60, blocks)
    optimizer = in_a_loop(*problem, noise_std=0.1)
    assert optimizer.converged and distance(optimizer.x) < 0.1


@pytest.mark.parametrize("run", [in_a_loop, solve])
def test_hundreds_of_unlike_unknowns_reach_least_squares_in_several_equations(run):
    problem, distance = unlike_columns(480, 4)
    result = run(*problem)
    assert result.converged and distance(result.x) < 1e-5
