"""Polychromatic CT with the views of every equation shared among the ranks.

torchrun --standalone --nproc-per-node 2 examples/distributed_ct.py --size 512 --views 360
"""

import argparse
import resource
from datetime import timedelta

import torch
import torch.distributed as dist

from torchlmk import solve
from torchlmk.problems.ct import Scanner, phantom


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--views", type=int, default=180)
    parser.add_argument("--blocks", type=int, default=6)
    parser.add_argument("--checkpoint", help="a file to save to after each cycle, and to resume from")
    arguments = parser.parse_args()
    dist.init_process_group("gloo", timeout=timedelta(minutes=2))
    rank, ranks = dist.get_rank(), dist.get_world_size()

    truth, scanner = phantom(arguments.size), Scanner(arguments.size, arguments.views)
    counts = scanner.measure(truth, seed=0)
    own_views = [block[rank::ranks] for block in scanner.blocks(arguments.blocks)]
    models, data = zip(*(scanner.equation(counts, views) for views in own_views), strict=True)
    result = solve(
        models,
        data,
        torch.zeros_like(truth),
        noise_std=1.0,
        tau=1.5,
        bounds=(0, None),
        process_group=dist.group.WORLD,
        checkpoint=arguments.checkpoint,
        resume=arguments.checkpoint is not None,
    )

    error = float((result.x - truth).norm() / truth.norm())
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    products = result.history.column("derivative_passes").sum()
    outcome = f"{result.status} after {result.cycles} cycles, error {error:.4f}"
    # One write for the whole line, so that the ranks' lines do not mix.
    print(f"rank {rank}: {outcome}, {result.seconds:.1f} s, {products} products, peak {megabytes:.0f} MB\n", end="")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
