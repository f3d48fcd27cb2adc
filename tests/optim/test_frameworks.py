"""Lightning and Accelerate take the same steps as a plain loop."""

import pytest
from systems import close, flat, network, samples
from torch.utils.data import DataLoader, TensorDataset

from torchlmk import LMKOptimizer

# The frameworks warn about workers, devices and their own deprecated imports.
pytestmark = pytest.mark.filterwarnings("ignore")
DATA = TensorDataset(*samples(40, 2))


def plain_loop(batch_size, **options):
    model = network(2, 6, 1)
    optimizer = LMKOptimizer(model.parameters(), **options)
    for inputs, targets in [*DataLoader(DATA, batch_size)] * 2:
        optimizer.step(lambda inputs=inputs, targets=targets: model(inputs) - targets)
    return flat(model.parameters())


@pytest.mark.parametrize(("alpha", "accumulated"), [(0.1, 1), ("auto", 1), (0.1, 2)])
def test_lightning(alpha, accumulated):
    lightning = pytest.importorskip("lightning")
    options = {"alpha": alpha, "num_equations": 4 // accumulated}

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = network(2, 6, 1)

        def training_step(self, batch):
            return self.optimizers().loss(self.model(batch[0]), batch[1])

        validation_step = training_step

        def configure_optimizers(self):
            return LMKOptimizer(self.parameters(), **options)

    module = Module()
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    trainer = lightning.Trainer(max_epochs=2, accelerator="cpu", accumulate_grad_batches=accumulated, **quiet)
    trainer.fit(module, DataLoader(DATA, 10), DataLoader(DATA, 20))
    close(flat(module.parameters()), plain_loop(10 * accumulated, **options))


@pytest.mark.parametrize("accumulated", [1, 2])
def test_accelerate(accumulated):
    accelerator = pytest.importorskip("accelerate").Accelerator(cpu=True, gradient_accumulation_steps=accumulated)
    model = network(2, 6, 1)
    lmk = LMKOptimizer(model.parameters(), alpha=0.1)
    model, optimizer, loader = accelerator.prepare(model, lmk, DataLoader(DATA, 10))
    for _ in range(2):
        for inputs, targets in loader:
            with accelerator.accumulate(model):
                accelerator.backward(lmk.loss(model(inputs), targets))
                optimizer.step()
                optimizer.zero_grad()
    close(flat(model.parameters()), plain_loop(10 * accumulated, alpha=0.1))
