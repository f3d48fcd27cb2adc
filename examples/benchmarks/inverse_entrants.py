"""torchlmk and its peers on an inverse problem. All get their derivatives from autograd, on the same model."""

import importlib.util
import logging
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from race import Entrant
from regpy.hilbert import L2
from regpy.operators import Operator
from regpy.solvers import Setting
from regpy.solvers.nonlinear.irgnm import LevenbergMarquardt
from regpy.solvers.nonlinear.newton import NewtonCG
from regpy.vecsps import NumPyVectorSpace
from scipy.optimize import least_squares
from scipy.sparse.linalg import LinearOperator

from torchlmk import LMKOptimizer, Status

# regpy logs every iteration.
logging.disable(logging.WARNING)


def torchlmk(problem, report):
    x = problem.start.clone().requires_grad_()
    options = {"delta": problem.delta, "tau": problem.tau, "bounds": problem.bounds, "metric": problem.metric}
    optimizer = LMKOptimizer([x], num_equations=len(problem.models), **options)
    while optimizer.status is Status.RUNNING:
        i = optimizer.index
        optimizer.step(lambda i=i: problem.models[i](x) - problem.data[i])
        report(x.detach)


def torchlmk_stacked(problem, report):
    x = problem.start.clone().requires_grad_()
    optimizer = LMKOptimizer([x], delta=problem.noise, tau=problem.tau, bounds=problem.bounds, metric=problem.metric)
    while optimizer.status is Status.RUNNING:
        optimizer.step(lambda: problem.residual(x))
        report(x.detach)


def zeros(problem):
    return torch.zeros(problem.start.numel(), dtype=problem.start.dtype, requires_grad=True)


def lbfgs(problem, history, clamp, report):
    z = zeros(problem)
    tolerances = {"tolerance_grad": 0, "tolerance_change": 0}
    optimizer = torch.optim.LBFGS(
        [z], max_iter=10**5, history_size=history, line_search_fn="strong_wolfe", **tolerances
    )

    def closure():
        optimizer.zero_grad()
        x = problem.unknown(z, clamp)
        loss = problem.residual(x).square().sum()
        report(x.detach)
        loss.backward()
        return loss

    optimizer.step(closure)


def adam(problem, lr, by_block, report):
    x = problem.start.clone().requires_grad_()
    optimizer = torch.optim.Adam([x], lr)
    for step in range(10**6):
        optimizer.zero_grad()
        residual = problem.block_residual(step % len(problem.models), x) if by_block else problem.residual(x)
        residual.square().sum().backward()
        optimizer.step()
        if problem.bounds:
            x.detach().clamp_(*problem.bounds)
        report(x.detach)


class Linearization:
    """A residual on NumPy arrays, with the same products as torchlmk forms: one graph serves them all."""

    def __init__(self, problem, residual, clamp, z):
        self.z = torch.tensor(z, dtype=problem.start.dtype, requires_grad=True)
        self.residual = residual(problem.unknown(self.z, clamp))
        self.value = self.residual.detach().double().numpy()
        self._seed = self._image = None

    def _grad(self, output, wrt, vector):
        vector = torch.tensor(np.ravel(vector), dtype=output.dtype)
        return torch.autograd.grad(output, wrt, vector, retain_graph=True)[0].double().numpy()

    def adjoint(self, w):
        return self._grad(self.residual, self.z, w)

    def derivative(self, v):
        if self._seed is None:
            self._seed = torch.zeros_like(self.residual, requires_grad=True)
            self._image = torch.autograd.grad(self.residual, self.z, self._seed, create_graph=True)[0]
        return self._grad(self._image, self._seed, v)


def iterate(problem, clamp, z):
    return lambda: problem.unknown(torch.tensor(z, dtype=problem.start.dtype), clamp)


def squared_norm(problem, residual):
    """‖A‖² at the start. The peers' step sizes are swept relative to it, and they get it for free."""
    linear, v = Linearization(problem, residual, False, np.zeros(problem.start.numel())), np.ones(problem.start.numel())
    for _ in range(10):
        v = linear.adjoint(linear.derivative(v / np.linalg.norm(v)))
    return float(np.linalg.norm(v))


def regpy(problem, make_solver, clamp, report):
    rows = sum(y.numel() for y in problem.data)

    class Model(Operator):
        def _eval(self, z, differentiate=False):
            self.linear_model = Linearization(problem, problem.residual, clamp, z)
            return self.linear_model.value

        def _derivative(self, v):
            return self.linear_model.derivative(v)

        def _adjoint(self, w):
            return self.linear_model.adjoint(w)

    model = Model(NumPyVectorSpace(problem.start.numel()), NumPyVectorSpace(rows))
    for z, _ in make_solver(Setting(model, L2, L2), data=np.zeros(rows), init=np.zeros(problem.start.numel())):
        report(iterate(problem, clamp, z))


def odl_kaczmarz(problem, omega, report):
    import odl

    space = odl.rn(problem.start.numel())

    class Adjoint(odl.Operator):
        def __init__(self, block):
            super().__init__(block.range, space, linear=True)
            self.block = block

        def _call(self, w):
            return self.block.linear_model.adjoint(w.data)

    class Block(odl.Operator):
        """Stands for its own derivative, of which `kaczmarz` needs only the adjoint at the last point."""

        def __init__(self, index):
            super().__init__(space, odl.rn(problem.data[index].numel()))
            self.residual, self._adjoint = partial(problem.block_residual, index), Adjoint(self)

        def _call(self, z):
            self.linear_model = Linearization(problem, self.residual, False, z.data)
            return self.linear_model.value

        def derivative(self, _):
            return self

        @property
        def adjoint(self):
            return self._adjoint

    def project(z):
        if problem.bounds:
            root = 1 if problem.metric is None else problem.metric.sqrt()
            z.data[:] = ((iterate(problem, True, z.data)() - problem.start) * root).flatten().numpy()

    blocks = [Block(index) for index in range(len(problem.models))]
    odl.solvers.kaczmarz(
        blocks,
        space.zero(),
        [block.range.zero() for block in blocks],
        10**6,
        omega,
        project,
        callback=lambda z: report(iterate(problem, True, z.data)),
        callback_loop="inner",
    )


def scipy_least_squares(problem, inner_steps, clamp, report):
    latest = []

    def residual(z):
        latest[:] = [Linearization(problem, problem.residual, clamp, z)]
        report(iterate(problem, clamp, z))
        return latest[0].value

    def jacobian(z):
        return LinearOperator((len(latest[0].value), len(z)), latest[0].derivative, latest[0].adjoint, dtype=float)

    start = np.zeros(problem.start.numel())
    # Its first trust radius is x_scale; this makes it the size of the unknown.
    scale = max(1.0, float(problem.start.norm()) if problem.metric is None else 1.0, start.size**0.5 / 10)
    least_squares(residual, start, jacobian, x_scale=scale, tr_solver="lsmr", tr_options={"maxiter": inner_steps})


def entrants(problem):
    whole = squared_norm(problem, problem.residual)
    blocks = [squared_norm(problem, partial(problem.block_residual, i)) for i in range(len(problem.models))]
    # These peers have no bounds, so the model clamps for them or, if it can do without, does not.
    clamps = {", clamped": True, "": False} if problem.bounds else {"": False}

    def sweep(run, settings):
        return {
            f"{name}{word}": partial(run, problem, value, on) for name, value in settings for word, on in clamps.items()
        }

    levenberg = [
        (f"α₀ = {first:g}‖A‖², × {step:g}", partial(LevenbergMarquardt, regpar=first * whole, regpar_step=step))
        for first, step in [(0.1, 2 / 3), (0.01, 0.3), (0.001, 0.3)]
    ]
    adams = [(lr, by_block) for by_block in (True, False) for lr in (0.1, 0.01)]
    field = [
        Entrant("torchlmk", {f"defaults, {len(problem.models)} equations": partial(torchlmk, problem)}, False),
        Entrant("torchlmk, stacked", {"defaults, one equation": partial(torchlmk_stacked, problem)}, False),
        Entrant("torch LBFGS", sweep(lbfgs, [(f"history {size}", size) for size in (100, 10)])),
        Entrant("torch Adam", {f"lr {lr}{', by block' * b}": partial(adam, problem, lr, b) for lr, b in adams}),
        Entrant("regpy LM", sweep(regpy, levenberg)),
        Entrant(
            "regpy Newton-CG", sweep(regpy, [(f"ρ = {rho}", partial(NewtonCG, rho=rho)) for rho in (0.8, 0.5, 0.2)])
        ),
        Entrant(
            "ODL kaczmarz",
            {f"ω = {c}/‖A‖²": partial(odl_kaczmarz, problem, [c / size for size in blocks]) for c in (1, 1.9, 4)},
        ),
        Entrant("SciPy least_squares", sweep(scipy_least_squares, [(f"{k} LSMR steps", k) for k in (5, 20)])),
    ]
    if problem.metric is not None and not callable(problem.metric):
        # Adam ignores the metric, and a diagonal one keeps torchlmk from scaling the unknowns as Adam does.
        plain = partial(torchlmk, replace(problem, metric=None))
        field.append(Entrant("torchlmk, no metric", {f"defaults, {len(problem.models)} equations": plain}, False))
    if problem.whole:
        by_block = replace(problem, whole=None)
        settings = {f"history 100{word}": partial(lbfgs, by_block, 100, on) for word, on in clamps.items()}
        field.append(Entrant("torch LBFGS, on torchlmk's blocks", settings))
    if importlib.util.find_spec("odl") is None:
        print("ODL is not installed, and does not take part; `make bench` installs it.")
        return [entrant for entrant in field if not entrant.name.startswith("ODL")]
    return field
