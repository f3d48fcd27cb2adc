"""What each rank runs for `test_distributed`: python distributed_cases.py SUITE RANK RANKS FOLDER."""

import os
import sys
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from awkward import NumpyBackward
from systems import blurred, coils, flat, network, nonlinear, samples

from torchlmk import LMKOptimizer, priors, solve, solve_batch

SMALL, LARGE = nonlinear(rows=(9, 1, 3, 14), unknowns=6), nonlinear(rows=(90, 70), unknowns=80)
SKIPPED = LARGE._replace(
    models=[lambda x, model=model: model(x + 0.1 * NumpyBackward.apply(x)) for model in LARGE.models]
)
CHAIN = SMALL._replace(
    models=[lambda x: x + 0.3 * x.roll(1).sin(), lambda x: x.diff()],
    data=[torch.linspace(0, 9, 520).double().sin(), torch.linspace(0, 50, 519).double().cos() / 50],
    start=torch.zeros(520).double(),
)
SOLVES = {
    "sparse": (CHAIN, {"delta": None, "max_cycles": 20}),
    "stated": (
        nonlinear(rows=(20, 2), unknowns=4),
        {"delta": [0.05, 0], "prior": priors.Gaussian(0, 1), "max_cycles": 60},
    ),
    "constant": (SMALL, {"alpha": 0.1}),
    "cg": (LARGE, {"alpha": 0.1, "cg_steps": 3}),
    "hanke": (SMALL, {"alpha": "hanke", "order": "shuffle"}),
    "hanke_krylov": (LARGE, {"alpha": "hanke", "max_cycles": 2}),
    "auto": (SMALL, {"bounds": (-0.9, None)}),
    "auto_krylov": (LARGE, {"delta": None, "noise_std": 0.002}),
    "low_noise": (coils(), {"tau": 1.5, "max_cycles": 20}),
    "least_squares": (nonlinear(rows=(20,)), {"delta": None}),
    "jointly": (nonlinear(rows=(5, 5), unknowns=2), {"delta": None, "max_cycles": 100}),
    "unknown_noise": (blurred(2), {"delta": "auto", "tau": 2}),
    "finish": (blurred(2), {"max_cycles": 100}),
    "total_variation": (blurred(2), {"prior": priors.TotalVariation(), "max_cycles": 6}),
    "rows": (SKIPPED, {"alpha": 0.1, "cg_steps": 2, "route": "rows", "max_cycles": 1}),
    "finite_difference": (SKIPPED, {"alpha": 0.1, "cg_steps": 2, "max_cycles": 1}),
    "lk": (SMALL, {"method": "lk"}),
    "sdk": (SMALL, {"method": "sdk"}),
    "irgnk": (SMALL, {"method": "irgnk"}),
}


def share(rows, rank, ranks):
    """Uneven shares; the middle one of three is empty."""
    edges = {1: [0, rows], 2: [0, rows // 3, rows], 3: [0, rows // 2, rows // 2, rows]}[ranks]
    return slice(edges[rank], edges[rank + 1])


def solve_shared(system, options, rank, ranks):
    parts = [share(len(y), rank, ranks) for y in system.data]
    models = [
        lambda x, model=model, part=part: model(x)[part] for model, part in zip(system.models, parts, strict=True)
    ]
    settings = {"delta": system.delta, "max_cycles": 6, "process_group": dist.group.WORLD if ranks > 1 else "local"}
    return solve(
        models, [y[part] for y, part in zip(system.data, parts, strict=True)], system.start, **settings | options
    )


def train(form, width, alpha, rank, ranks):
    model, (inputs, targets) = network(2, width, 1), samples(30, 2)
    inputs, targets = inputs[share(30, rank, ranks)], targets[share(30, rank, ranks)]
    wrapped = torch.nn.parallel.DistributedDataParallel(model) if ranks > 1 else model
    optimizer = LMKOptimizer(model.parameters(), alpha=alpha, process_group=dist.group.WORLD if ranks > 1 else "local")

    def closure():
        optimizer.zero_grad()
        loss = (
            optimizer.loss(wrapped(inputs), targets) if form != "loss" else (wrapped(inputs) - targets).square().sum()
        )
        loss.backward()
        return loss

    for _ in range(3):
        if form == "loop":
            closure()
        optimizer.step({"residual": lambda: wrapped(inputs) - targets, "loop": None}.get(form, closure))
    return flat(model.parameters())


def iterates(rank, ranks, folder=None):
    found = {}
    for name, (system, options) in SOLVES.items():
        result = solve_shared(system, options, rank, ranks)
        found[name] = result.x, result.status.value, result.active_steps
    for count in 2, 9:
        data = torch.arange(3.0 * count, dtype=torch.float64).view(count, 3).cos() + 2
        data[0] = torch.nan
        fits = solve_batch(
            [lambda x: x.exp().expand(3)], [data], 0.0, process_group=dist.group.WORLD if ranks > 1 else "local"
        )
        found[f"batch_{count}"] = torch.cat([fits.x, fits.std[1:]]), fits.converged.tolist(), fits.cycles.tolist()
    for form in ("residual", "loop", "closure", "loss"):
        for width, alpha in [(4, "auto"), (20, "auto"), (20, 0.1)]:
            found[f"{form}_{width}_{alpha}"] = train(form, width, alpha, rank, ranks), None, None
    return found


def faults(rank, ranks):
    """For each fault on rank 1: what this rank raised, and whether its parameters are as before."""

    def in_backward(x, calls):
        value = 1 * x
        value.register_hook(lambda _: 1 / 0)
        return value

    def interrupt(x, calls):
        raise KeyboardInterrupt

    found = {}
    for name, fault in {
        "nan": lambda x, calls: x * torch.nan,
        "nan_derivative": lambda x, calls: (x - x.detach()).sqrt(),
        "forward": lambda x, calls: 1 / 0,
        "trial": lambda x, calls: x * [1.0][len(calls) - 1],
        "backward": in_backward,
        "interrupt": interrupt,
    }.items():
        x, calls = torch.ones(20, requires_grad=True), []
        optimizer = LMKOptimizer([x], process_group=dist.group.WORLD)
        try:
            optimizer.step(
                lambda x=x, calls=calls, fault=fault: calls.append(1) or (fault(x, calls) if rank == 1 else x)
            )
        except BaseException as error:
            found[name] = type(error).__name__, str(error), bool((x == 1).all()) and not optimizer.history
        optimizer.step(lambda x=x: x)
    shared = {"process_group": dist.group.WORLD}
    for name, value, options in [
        ("no_group", 1.0, {}),
        ("start", rank + 1.0, shared),
        ("delta", 1.0, shared | {"delta": rank}),
        ("lr", 1.0, shared | {"lr": 1 / (1 + rank)}),
        ("bounds", 1.0, shared | {"bounds": (-rank, None)}),
        ("permuted", torch.arange(3.0).roll(rank), shared),
    ]:
        x = (torch.ones(3) * value).requires_grad_()
        try:
            LMKOptimizer([x], **options).step(lambda x=x: x)
        except ValueError as error:
            found[name] = str(error)
    return found


def count_reductions(rank, ranks):
    sizes, reduce = [], dist.all_reduce
    dist.all_reduce = lambda tensor, **options: sizes.append(tensor.numel()) or reduce(tensor, **options)
    solve_shared(LARGE, {"alpha": 0.1, "cg_steps": 4, "max_cycles": 3}, rank, ranks)
    dist.all_reduce = reduce
    return sizes


def under_lightning(rank, ranks):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = network(2, 20, 1)

        def training_step(self, batch):
            return self.optimizers().loss(self.model(batch[0]), batch[1])

        def configure_optimizers(self):
            return LMKOptimizer(self.parameters(), process_group=dist.group.WORLD)

    os.environ.update(LOCAL_RANK=str(rank), MASTER_ADDR="127.0.0.1", MASTER_PORT="1")
    module, batches = Module(), torch.utils.data.DataLoader(torch.utils.data.TensorDataset(*samples(30, 2)), 15)
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    lightning.Trainer(max_epochs=3, accelerator="cpu", devices=ranks, strategy="ddp", **quiet).fit(module, batches)
    return flat(module.parameters())


def everything(rank, ranks, folder):
    found = {"iterates": iterates(rank, ranks), "faults": faults(rank, ranks)}
    found["reductions"] = count_reductions(rank, ranks)
    if ranks == 2:
        found["lightning"] = under_lightning(rank, ranks)
    return found


def killed(rank, ranks, folder):
    def die(optimizer):
        if rank == 1 and optimizer.cycle == 2:
            os._exit(0)

    try:
        solve_shared(LARGE, {"checkpoint": folder / "run.pt", "callback": die, "progress": True}, rank, ranks)
    except Exception as error:
        return str(error)


if __name__ == "__main__":
    suite, rank, ranks, folder = sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), Path(sys.argv[4])
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=60), ranks, rank)
    torch.save(globals()[suite](rank, ranks, folder), folder / f"{rank}.pt")
    # A group that has lost a rank cannot be shut down in order.
    os._exit(0)
