"""A model on its own, evaluated and linearized at chosen points."""

from typing import Any

import torch
from torch import Tensor

from torchlmk.derivatives.adjoint import Traits
from torchlmk.derivatives.equation import Equation
from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.driver.system import Model
from torchlmk.driver.unknowns import as_unknown
from torchlmk.optim.forms.randomness import Randomness
from torchlmk.optim.forms.replay import without_trace
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.ranks import Ranks
from torchlmk.space.vectors import flatten


class Sampler:
    """Works on a copy of `x`. Every evaluation sees the same random numbers, and leaves no trace in the model."""

    def __init__(self, model: Model, x: Any, seed: int, bounds: Any = None, metric: Any = None) -> None:
        if not callable(model):
            raise TypeError(f"A model must be a module or a callable, got {model!r}.")
        self._model, self._unknown = model, as_unknown(x, [model])
        self.space = ParameterSpace([{"params": [self._unknown], "lr": 1.0, "bounds": bounds, "metric": metric}])
        self.centre = self.space.read()
        self._randomness = Randomness()
        self._drawn: Any = None
        self._generator = torch.Generator().manual_seed(seed)

    def random(self, like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=self._generator, dtype=torch.float64, device="cpu").to(like)

    def value(self, point: Tensor) -> Tensor:
        self.space.write(point)
        return self._evaluate().detach().clone()

    def linearize(self, point: Tensor, route: str = "auto") -> Jacobian:
        """The derivative at `point`, with a random vector in the place of the residual."""
        self.space.write(point)
        with torch.enable_grad():
            output = self._evaluate()
            if not (output.requires_grad and len(output)):
                raise ValueError(
                    "The model's output is empty or detached from x. Wrap NumPy code in torchlmk.Simulator."
                )
            if not output.isfinite().all():
                raise FloatingPointError(
                    "The model's output is not finite. Choose x, the radius and the bounds within its domain."
                )
            offset = self.random(output) * (output.detach().abs().max().item() or 1.0)
            equation = Equation(output - offset, Ranks(), lambda _: self._evaluate() - offset)
        return Jacobian(equation, self.space, Traits(), 0, route)

    def _evaluate(self) -> Tensor:
        if self._drawn is not None:
            with self._randomness.replaying(self._drawn):
                return self._call()
        before = self._randomness.states(self.space.device, with_host=True)
        output = self._call()
        self._drawn = self._randomness.drawn(before)
        self._randomness.take_back(self._drawn)
        return output

    def _call(self) -> Tensor:
        with torch.enable_grad(), without_trace([]):
            return flatten(self._model(self._unknown))
