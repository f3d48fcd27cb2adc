"""LMKOptimizer under Lightning's automatic optimization. Training stops when every batch fits to the noise."""

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchlmk import LMKOptimizer

NOISE = 0.02


class Regression(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1))

    def configure_optimizers(self):
        batches = self.trainer.estimated_stepping_batches // self.trainer.max_epochs
        return LMKOptimizer(self.parameters(), num_equations=batches, noise_std=NOISE, tau=1.2)

    def training_step(self, batch):
        inputs, targets = batch
        return self.optimizers().loss(self.network(inputs), targets)

    def on_train_epoch_end(self):
        self.trainer.should_stop = self.optimizers().converged


def main():
    torch.manual_seed(0)
    points = torch.rand(800, 1) * 2 - 1
    loader = DataLoader(TensorDataset(points, torch.sin(4 * points) + NOISE * torch.randn(800, 1)), batch_size=200)
    module = Regression()
    trainer = lightning.Trainer(max_epochs=50, accelerator="cpu", logger=False, enable_checkpointing=False)
    trainer.fit(module, loader)
    return trainer.current_epoch, (module.network(points) - torch.sin(4 * points)).square().mean().sqrt().item()


if __name__ == "__main__":
    print("Stopped after {} epochs, {:.3f} from the noise-free curve".format(*main()))
