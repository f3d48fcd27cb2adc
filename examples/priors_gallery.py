"""One blurred and noisy picture under several priors, none of which is given a weight."""

import argparse

import matplotlib.pyplot as plt
import torch

from torchlmk import priors, solve

SIZE, NOISE = 64, 0.03
TICKS = torch.linspace(-1, 1, SIZE)
KERNEL = torch.softmax(-(((TICKS[:, None] - TICKS) / 0.11) ** 2), 1)


def blur(image):
    return KERNEL @ image @ KERNEL.T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="priors.png")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    x, y = torch.meshgrid(TICKS, TICKS, indexing="xy")
    ring = (torch.hypot(x + 0.3, y + 0.25) - 0.36).abs() < 0.13
    truth = (ring | (((x - 0.4).abs() < 0.3) & ((y - 0.5).abs() < 0.2))).float()
    data = blur(truth) + NOISE * torch.randn(SIZE, SIZE)
    panels = {"Truth": truth, "Data": data}
    choices = {
        "No prior": None,
        "Smooth()": priors.Smooth(),
        "TotalVariation()": priors.TotalVariation(),
        "Phases([0, 1])": priors.Phases([0, 1]),
    }
    for name, prior in choices.items():
        result = solve([blur], [data], torch.zeros(SIZE, SIZE), noise_std=NOISE, prior=prior)
        error = result.x.dist(truth) / truth.norm()
        print(f"{name}: {result.status.value}, error {error:.3f}, {result.seconds:.1f} s")
        panels[f"{name}\nerror {error:.2f}"] = result.x
    figure, axes = plt.subplots(1, len(panels), figsize=(12, 2.5), layout="constrained")
    for axis, (title, image) in zip(axes, panels.items(), strict=True):
        axis.imshow(image, cmap="gray", vmin=-0.2, vmax=1.2)
        axis.set(title=title, xticks=[], yticks=[])
    figure.savefig(arguments.out, dpi=90)


if __name__ == "__main__":
    main()
