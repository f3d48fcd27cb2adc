"""A ResNet-18 learns where a bright spot is, in an ordinary loop, on pictures that are made on the spot."""

import torch
from torch.utils.data import DataLoader, TensorDataset
from torchvision.models import resnet18

from torchlmk import LMKOptimizer


def pictures(count, size=16):
    centres, ticks = torch.rand(count, 2) - 0.5, torch.linspace(-1, 1, size)
    rows, columns = (torch.exp(-(((ticks - centres[:, k, None]) / 0.3) ** 2)) for k in range(2))
    return (rows[:, None, :, None] * columns[:, None, None, :]).expand(-1, 3, -1, -1), centres


def main(epochs=3):
    torch.manual_seed(0)
    images, centres = pictures(64)
    loader = DataLoader(TensorDataset(images, centres), batch_size=32)
    model = resnet18(num_classes=2)
    # Like any torch optimizer, it leaves frozen layers alone; these two hold 94% of the weights.
    model.layer3.requires_grad_(False)
    model.layer4.requires_grad_(False)
    optimizer = LMKOptimizer(model.parameters(), num_equations=len(loader), cg_steps=3)
    losses = []
    for _ in range(epochs):
        for inputs, targets in loader:
            optimizer.zero_grad()
            loss = optimizer.loss(model(inputs), targets)
            loss.backward()
            optimizer.step()
            losses.append(loss.item())
    return losses


if __name__ == "__main__":
    print("Loss before each step:", " ".join(f"{loss:.3f}" for loss in main(epochs=8)))
