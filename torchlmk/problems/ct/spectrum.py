"""Beer's law for a beam of several energies."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


class Spectrum:
    """The map from a thickness p of one material to the absorbance −ln Σ_e intensity_e·exp(−attenuation_e·p).

    Args:
        intensities: The share of the photons at each energy; they are scaled to add up to 1.
        attenuations: The material's attenuation at each energy, for density 1 and the image's width as unit of length.

    Attributes:
        mean_attenuation: The slope at p = 0, before the beam has hardened.
    """

    def __init__(self, intensities: Sequence[float] | Tensor, attenuations: Sequence[float] | Tensor) -> None:
        shares, rates = (torch.as_tensor(values, dtype=torch.float64) for values in (intensities, attenuations))
        both = torch.cat([shares.flatten(), rates.flatten()])
        if not (shares.shape == rates.shape == (len(both) // 2,) and len(both) and (both.log().isfinite()).all()):
            raise ValueError(
                "intensities and attenuations must be equally long lists of positive numbers, "
                f"got {intensities!r} and {attenuations!r}"
            )
        self.intensities, self.attenuations = shares / shares.sum(), rates
        self.mean_attenuation: float = float(self.intensities @ rates)
        self._table = torch.stack([self.intensities.log(), rates])

    @classmethod
    def tube(cls) -> "Spectrum":
        """A rough model of a lightly filtered 120 kV tube, and of water across an image 20 cm wide."""
        energy = torch.linspace(20, 110, 7, dtype=torch.float64)
        # In 1/cm: the photoelectric effect, and Compton scattering.
        attenuation = 0.6 * (20 / energy) ** 3 + 0.21 * (20 / energy) ** 0.15
        # Kramers' law, behind a filter worth 3 cm of water.
        return cls((120 / energy - 1) * torch.exp(-3 * attenuation), 20 * attenuation)

    def __call__(self, thickness: Tensor) -> Tensor:
        """The absorbance of each thickness."""
        return _Absorbance.apply(thickness, self._table.to(thickness))

    def thickness(self, absorbance: Tensor) -> Tensor:
        """The inverse map: the usual correction for beam hardening in one material."""
        table = self._table.to(absorbance)
        # The map is concave, so Newton's method rises to the root from the tangent at 0.
        thickness = absorbance / self.mean_attenuation
        for _ in range(12):
            thickness = thickness + (absorbance - self(thickness)) / _slope(thickness, table)
        return thickness


def _exponents(thickness: Tensor, table: Tensor) -> Tensor:
    return torch.addr(table[0, :, None], table[1], thickness.reshape(-1), alpha=-1)


def _slope(thickness: Tensor, table: Tensor) -> Tensor:
    return (table[1] @ _exponents(thickness, table).softmax(0)).view(thickness.shape)


class _Absorbance(torch.autograd.Function):
    """Sums over the energies once for each evaluation, so that a Jacobian product is one multiplication."""

    @staticmethod
    def forward(context: Any, thickness: Tensor, table: Tensor) -> Tensor:
        context.save_for_backward(thickness)
        context.save_for_forward(thickness)
        context.table, context.slope = table, None
        return _exponents(thickness, table).logsumexp(0).view(thickness.shape).neg()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        if torch.is_grad_enabled():
            slope = _slope(context.saved_tensors[0], context.table)
            context.slope = slope.detach()
            return gradient * slope, None
        if context.slope is None:
            context.slope = _slope(context.saved_tensors[0], context.table)
        return gradient * context.slope, None

    @staticmethod
    def jvp(context: Any, tangent: Tensor, *_: Any) -> Tensor:
        return tangent * _slope(context.saved_tensors[0], context.table)
