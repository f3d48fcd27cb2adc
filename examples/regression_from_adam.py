"""A regression loop, with Adam and with LMKOptimizer. Only the two marked lines differ."""

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchlmk import LMKOptimizer


def train(use_lmk, epochs=5):
    torch.manual_seed(0)
    points = torch.rand(2000, 2) * 2 - 1
    values = torch.sin(3 * points[:, :1]) * points[:, 1:]
    loader = DataLoader(TensorDataset(points, values), batch_size=500, shuffle=True)
    model = nn.Sequential(nn.Linear(2, 24), nn.Tanh(), nn.Linear(24, 1))

    if use_lmk:
        optimizer = LMKOptimizer(model.parameters(), num_equations=len(loader))  # changed
        criterion = optimizer.loss  # changed
    else:
        optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
        criterion = nn.MSELoss()

    for _ in range(epochs):
        for inputs, targets in loader:
            optimizer.zero_grad()
            loss = criterion(model(inputs), targets)
            loss.backward()
            optimizer.step()
    return criterion(model(points), values).item()


if __name__ == "__main__":
    print(f"Mean squared error after five epochs: Adam {train(False):.1e}, LMK {train(True):.1e}")
