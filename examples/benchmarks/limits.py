"""How close a step comes to the cost of the model's own passes, in time and memory."""

import resource
import statistics
import subprocess
import sys
import time
from functools import partial

import numpy as np
import torch
from scipy.linalg.lapack import dpbtrf
from threadpoolctl import threadpool_limits

from torchlmk import LMKOptimizer, Status
from torchlmk.problems import ct, doping

RULES = {"`alpha=1.0`": {"alpha": 1.0}, '`alpha="auto"`': {}}


def medians(*functions, repeats=100):
    """The median seconds of each function, called in turn."""
    times = [[] for _ in functions]
    for _ in range(repeats + 3):
        for function, taken in zip(functions, times, strict=True):
            started = time.perf_counter()
            function()
            taken.append(time.perf_counter() - started)
    return [statistics.median(taken[3:]) for taken in times]


def ct_block():
    scan = ct.make_experiment(256, views=180, blocks=18)
    return scan.truth * 0.9, scan.models[0], scan.data[0]


def dense_layer():
    matrix = torch.randn(4000, 4000) / 100
    return torch.zeros(4000), lambda x: (matrix @ x).tanh(), torch.rand(4000) / 10


def step_over_bare(optimizer, x, residual, bare):
    """Both start from the present x each time. `bare` gets the residual, and makes the step's other passes."""
    start = x.detach().clone()

    def from_start(work):
        x.detach().copy_(start)
        work()

    works = lambda: optimizer.step(residual), lambda: bare(residual())
    return _excess(*medians(*(partial(from_start, work) for work in works), repeats=60))


def _excess(whole, passes):
    return f"+{100 * (whole / passes - 1):.0f}% on {1e3 * passes:.1f} ms"


def overhead(problem, options):
    """A step with three CG steps, over its bare passes."""
    start, model, data = problem()
    x = start.clone().requires_grad_()
    optimizer = LMKOptimizer([x], num_equations=18, cg_steps=3, **options)

    def bare(residual):
        seed = residual.detach().requires_grad_()
        (direction,) = (image,) = torch.autograd.grad(residual, x, seed, create_graph=True)
        for count in range(3):
            (product,) = torch.autograd.grad(image, seed, direction.detach(), retain_graph=True)
            if count < 2:
                (direction,) = torch.autograd.grad(residual, x, product, retain_graph=True)
        for _ in range(optimizer.history[-1].forward_passes - 1):
            model(x) - data

    return step_over_bare(optimizer, x, lambda: model(x) - data, bare)


def loped_step():
    x = torch.zeros(100, requires_grad=True)
    optimizer = LMKOptimizer([x], num_equations=10, delta=100.0)
    whole, forward = medians(lambda: optimizer.step(lambda: x - 1), lambda: x - 1, repeats=5000)
    return f"+{1e6 * (whole - forward):.0f} µs"


def values_read(options):
    """In a step on a CT block, with the noise level. On a GPU each of these reads would wait for the device."""
    scan, reads = ct.make_experiment(64), []
    x = scan.initial.clone().requires_grad_()
    optimizer = LMKOptimizer([x], num_equations=18, delta=scan.delta, bounds=scan.bounds, **options)

    class Counter(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, _, args=(), kwargs=None):
            reads.append(function.__name__ in ("item", "tolist", "numpy", "equal", "__bool__", "__int__", "__float__"))
            return function(*args, **kwargs or {})

    def step():
        optimizer.step(lambda: scan.models[optimizer.index](x) - scan.data[optimizer.index])

    for _ in range(37):
        step()
    x.detach().mul_(0.9)
    with Counter():
        step()
    return str(sum(reads))


def default_overhead(options):
    """A step towards the noise level, over its forward and backward pass."""
    if options:
        return "-"
    start, model, data = ct_block()
    x = start.clone().requires_grad_()
    optimizer = LMKOptimizer([x], num_equations=1000, noise_std=1.0)

    def bare(residual):
        torch.autograd.grad(residual, x, residual.detach())

    return step_over_bare(optimizer, x, lambda: model(x) - data, bare)


def run_overhead(options):
    """The median step of a whole run with bounds, over the median forward and backward pass."""
    if options:
        return "-"
    scan, steps, bares = ct.make_experiment(256, views=180, blocks=18), [], []
    x = scan.initial.clone().requires_grad_()
    optimizer = LMKOptimizer([x], num_equations=18, delta=scan.delta, bounds=scan.bounds)
    while optimizer.status is Status.RUNNING:
        index, started = optimizer.index, time.perf_counter()
        optimizer.step(lambda index=index: scan.models[index](x) - scan.data[index])
        middle = time.perf_counter()
        # Another block, whose tables are as cold as the step found its own.
        residual = scan.models[index - 9](x) - scan.data[index - 9]
        torch.autograd.grad(residual, x, residual.detach())
        bares.append(time.perf_counter() - middle)
        steps += [] if optimizer.history[-1].loped else [middle - started]
    return _excess(statistics.median(steps), statistics.median(bares))


def doping_step(options):
    """Over two banded Cholesky factorizations of a five-point matrix on the same grid."""
    case = doping.make_experiment()
    x = case.initial.clone().requires_grad_()
    optimizer = LMKOptimizer([x], num_equations=9, bounds=case.bounds, metric=case.device.weights, delta=0, **options)
    band = np.zeros((34, 33 * 31), order="F")
    band[0], band[1], band[33] = 4.0, -1.0, -1.0

    def step():
        optimizer.step(lambda: case.models[optimizer.index](x) - case.data[optimizer.index])

    with threadpool_limits(1, "blas"):
        whole, bare = medians(step, lambda: [dpbtrf(band, lower=1) for _ in range(2)])
    return f"{whole / bare:.1f}× of {1e3 * bare:.2f} ms"


def _peak_vectors(alpha):
    """In a process of its own: the growth of the peak memory from the model's bare passes to whole steps."""
    size = 10**7
    x, weights = torch.zeros(size, requires_grad=True), torch.rand(size)
    optimizer = LMKOptimizer([x], alpha=alpha, cg_steps=3, delta=1e-3)

    def residual():
        return (weights * x).view(1000, -1).sum(1).tanh() * weights[:1000] - 0.1

    torch.autograd.grad(residual().sum(), x)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    for _ in range(6):
        optimizer.step(residual)
    print((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) * 1024 / (4 * size))


def peak_vectors(options):
    command = [sys.executable, __file__, str(options.get("alpha", "auto"))]
    return f"{float(subprocess.run(command, capture_output=True, check=True).stdout):.1f}"


def cycle_seconds(options, unknowns=20_000, rows=20_000, equations=10):
    x, targets = torch.zeros(unknowns, requires_grad=True), torch.randn(equations, rows)
    entries = max(unknowns, rows)
    sources, weights = torch.arange(entries) % unknowns, torch.rand(entries)
    optimizer = LMKOptimizer([x], num_equations=equations, cg_steps=3, **options)

    def residual():
        return (x.index_select(0, sources) * weights).view(rows, -1).sum(1) - targets[optimizer.index]

    return medians(lambda: [optimizer.step(residual) for _ in range(equations)], repeats=3)[0]


def scaling(options):
    base = cycle_seconds(options)
    larger = [{"unknowns": 200_000}, {"rows": 200_000}, {"equations": 100}]
    return ", ".join(f"{cycle_seconds(options, **change) / base:.1f}×" for change in larger)


def table():
    rows = {
        "A step with `cg_steps=3` over its bare passes: a dense 4,000² model": partial(overhead, dense_layer),
        "The same for a CT block at 256²": partial(overhead, ct_block),
        "A projection over its two passes, on that block, with every cut in use": default_overhead,
        "The same in a whole run on 18 such blocks, with bounds": run_overhead,
        "Values read back from the device in a step": lambda options: values_read(
            options and options | {"cg_steps": 3}
        ),
        "A loped step over its forward pass": lambda _: loped_step(),
        "A doping step at resolution 32 over two banded factorizations": doping_step,
        "Parameter-sized vectors beyond the model's own (10⁷ float32 unknowns, `cg_steps=3`)": peak_vectors,
        "Time of a cycle with ten times the unknowns, rows, equations": scaling,
    }
    lines = [f"| | {' | '.join(RULES)} |", "|---|---|---|"]
    return "\n".join(lines + [f"| {name} | {' | '.join(map(row, RULES.values()))} |" for name, row in rows.items()])


if __name__ == "__main__":
    if len(sys.argv) > 1:
        _peak_vectors("auto" if sys.argv[1] == "auto" else float(sys.argv[1]))
    else:
        print(table())
