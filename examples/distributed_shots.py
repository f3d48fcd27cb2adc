"""Waveform inversion with deepwave, where each rank simulates its own shots of every equation.

OMP_NUM_THREADS=1 torchrun --standalone --nproc-per-node 2 examples/distributed_shots.py
"""

import argparse
from datetime import timedelta

import deepwave
import torch
import torch.distributed as dist
from scipy.ndimage import gaussian_filter

from torchlmk import solve

DEPTH, WIDTH, SHOTS, HERTZ, STEPS, NOISE = 80, 160, 8, 10.0, 700, 0.05


def record(speed, shot):
    layout = {
        "source_amplitudes": deepwave.wavelets.ricker(HERTZ, STEPS, 0.002, 1.3 / HERTZ).view(1, 1, -1),
        "source_locations": torch.tensor([[[1, (2 * shot + 1) * WIDTH // (2 * SHOTS)]]]),
        "receiver_locations": torch.tensor([[[1, column] for column in range(0, WIDTH, 2)]]),
    }
    return deepwave.scalar(speed, 10.0, 0.002, pml_freq=HERTZ, max_vel=3000.0, **layout)[-1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--equations", type=int, default=4, choices=(1, 2, 4, 8))
    count = parser.parse_args().equations
    dist.init_process_group("gloo", timeout=timedelta(minutes=2))
    rank, ranks = dist.get_rank(), dist.get_world_size()
    if count * ranks > SHOTS:
        parser.error(f"{SHOTS} shots give each of {ranks} ranks a part in at most {SHOTS // ranks} equations")

    z, x = torch.arange(DEPTH)[:, None] / DEPTH, torch.arange(WIDTH) / WIDTH
    lens = torch.hypot(z - 0.5, 2 * (x - 0.55)) < 0.13
    truth = 1650 + 250.0 * (z > 0.3 + 0.1 * torch.sin(6 * x)) + 450.0 * (z > 0.75 + 0.1 * x) + 300.0 * lens
    start = torch.from_numpy(gaussian_filter(truth.numpy(), 6))

    def measure(shot):
        clean = record(truth, shot)
        return clean + NOISE * torch.randn(clean.shape, generator=torch.Generator().manual_seed(shot))

    own_shots = [range(SHOTS)[equation::count][rank::ranks] for equation in range(count)]
    models = [lambda speed, shots=shots: torch.cat([record(speed, shot) for shot in shots]) for shots in own_shots]
    data = [torch.cat([measure(shot) for shot in shots]) for shots in own_shots]
    options = {"noise_std": NOISE, "bounds": (1400.0, 3000.0), "tau": 1.1, "progress": False}
    result = solve(models, data, start, process_group=dist.group.WORLD, **options)

    if rank == 0:
        first, last = ((speed - truth).norm() / truth.norm() for speed in (start, result.x))
        print(f"{result.status} in {result.cycles} cycles, {result.seconds:.1f} s; error {first:.4f} to {last:.4f}")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
