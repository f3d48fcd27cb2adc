"""The solve for an image together with the beam, on as many pixels as that can afford."""

import math
import time
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv1d

import torchlmk
from torchlmk import priors
from torchlmk.problems.ct.binning import Binned, merged_views
from torchlmk.problems.ct.calibration import Disc, hardened
from torchlmk.problems.ct.fourier import FourierProjector
from torchlmk.problems.ct.geometry import RayProjector
from torchlmk.problems.ct.projector import Projector
from torchlmk.problems.ct.scans import Scan

#: A solve is quick if a projection takes at most this many operations, and a disc has this many pixels.
_WORK, _DISC_SIZE = 2e6, 180
#: Any other object takes fewer solves than a disc, and so may have this many times the operations.
_FINER = 3
_VIEWS_PER_BLOCK = 12
#: The hardening lies within these limits, and a disc's attenuation within this factor of what its rim shows.
_HARDENING, _LEEWAY = (1e-3, 2.0), 1.1
#: This share of a disc's radius, from the rim, is solid.
_SOLID = 0.04
#: The weight of edges, relative to the scatter that noise gives an entry of the gradient.
_EDGE_WEIGHT = 0.6
#: Stage by stage, how hard grey is pushed to air or material, relative to that weight and per side of the image.
_PUSHES, _LAST_PUSH = (128.0, 350.0), 128.0
#: The most cycles of a stage before the last. The holes have formed by then.
_PUSH_CYCLES = 200
#: For any other object, the cycles that form the grey image from which the materials are told apart; and the beam.
_GREY_CYCLES, _BEAM_CYCLES = 30, 150
#: The level set of a disc: its length in pixels, its steps, and the CG steps of each.
_BORDER, _LEVEL_SET_STEPS, _CG_STEPS = 3.0, 12, 15
#: Coarse pixels miss a view by about this share of its largest value, and mostly from one cell to the next.
_PIXEL_ERROR, _BLUR = 0.01, torch.tensor([[[1.0, 4.0, 6.0, 4.0, 1.0]]]) / 16


def quick_binning(scan: Scan, *, is_disc: bool) -> int:
    least, work = (math.ceil(scan.side / _DISC_SIZE), _WORK) if is_disc else (1, _FINER * _WORK)
    return next(k for k in count(least) if merged_views(scan, k)[1] * (scan.side / k) ** 2 <= work)


class _Binary(priors.Prior):
    """x(1 − x)/2 between 0 and 1, which drives grey values to either."""

    def prox(self, x: Tensor, strength: float) -> Tensor:
        return ((x - strength / 2) / (1 - strength)).clamp(0, 1) if strength < 1 else (x > 0.5).to(x)


class Coarse:
    """The unknown image is in units of `attenuation`, on a grid whose pixels are `binning` cells wide."""

    def __init__(self, scan: Scan, binning: int, disc: Disc | None, noise: float, deadline: float) -> None:
        data, geometry, self.binning, self.size = Binned.of(scan, binning)
        self._noise, self._deadline, self._pixel = noise, deadline, geometry.pixel
        is_large = binning < quick_binning(scan, is_disc=False)
        # A fan's rays are read from parallel views all around its own, which blocks would each compute again.
        blocks = 1 if geometry.source_distance or is_large else math.ceil(len(data) / _VIEWS_PER_BLOCK)
        kind = FourierProjector if is_large else Projector
        geometries = (replace(geometry, angles=geometry.angles[k::blocks]) for k in range(blocks))
        self._projectors = [RayProjector(one, self.size, parallel=kind) for one in geometries]
        self._data = [data[k::blocks] for k in range(blocks)]
        if disc is None:
            attenuation = float(np.nanmax(scan.sinogram)) / (self.size * self._pixel / 2)
            self._bounds: dict[str, Any] = {"image": (0.0, None), "hardening": _HARDENING}
            self.x: dict[str, Any] = {
                "image": torch.zeros(self.size, self.size),
                "attenuation": attenuation,
                "hardening": _HARDENING[0],
            }
            return
        solid, leeway = self._within(disc, 1.0), (disc.attenuation / _LEEWAY, disc.attenuation * _LEEWAY)
        self._bounds = {
            "image": (solid - self._within(disc, 1 - _SOLID), solid),
            "attenuation": leeway,
            "hardening": _HARDENING,
        }
        self.x = {"image": solid, "attenuation": disc.attenuation, "hardening": disc.hardening}

    def solve(
        self,
        prior: priors.Prior | list[priors.Prior] | None,
        names: tuple[str, ...],
        is_blurred: bool = False,
        **options: Any,
    ) -> "torchlmk.Result":
        """For the image and the unknowns of these `names`. The others keep their values."""

        def seen(views: Tensor, data: Tensor) -> Tensor:
            return (
                conv1d(views.masked_fill(data.isnan(), 0.0)[:, None], _BLUR, padding=2)[:, 0] if is_blurred else views
            )

        names, pairs = ("image", *names), zip(self._projectors, self._data, strict=True)
        result = torchlmk.solve(
            [lambda free, one=one, data=data: seen(_predicted(one, self.x | free), data) for one, data in pairs],
            [seen(data, data) for data in self._data],
            {name: self.x[name] for name in names},
            # Binning averages the noise down but not the model's errors, which the level of one cell then covers.
            noise_std=self._noise,
            bounds={name: self._bounds[name] for name in names},
            prior={"image": prior},
            missing="omit",
            max_seconds=max(self._deadline - time.perf_counter(), 1e-3),
            progress=False,
            **options,
        )
        self.x = self.x | result.x
        return result

    def edge_weight(self) -> float:
        slope = 1 / (1 + self.x["hardening"] * self.x["attenuation"] * self.size * self._pixel / 2)
        scatter = slope * self.x["attenuation"] * self._pixel * math.sqrt(sum(map(len, self._data))) / self._noise
        return _EDGE_WEIGHT * scatter

    def edges(self) -> priors.Prior:
        # The errors of a binned model are no independent noise, so a weight from the data would have them fitted.
        return priors.TotalVariation(self.edge_weight() if self.binning > 1 else None)

    def solve_grey(self, prior: str) -> "torchlmk.Result":
        if self.binning > 1:
            self.solve_beam()
        chosen = {"tv": self.edges(), "smooth": priors.Smooth(1.0)}.get(prior)
        return self.solve(chosen, () if self.binning > 1 else ("hardening",))

    def solve_beam(self) -> "torchlmk.Result":
        """Hardening sharpens a shadow's edge, and so would make up for coarse pixels, if their errors counted."""
        noise = self._noise
        self._noise = max(noise, _PIXEL_ERROR * max(data.nan_to_num().max().item() for data in self._data))
        result = self.solve(priors.TotalVariation(self.edge_weight()), ("hardening",), True, max_cycles=_BEAM_CYCLES)
        self._noise = noise
        return result

    def solve_disc(self) -> "torchlmk.Result":
        """Holes form under a growing push. A level set then fits the beam, which grey values would leave open."""
        edges = priors.TotalVariation(weight := self.edge_weight())
        for push in _PUSHES:
            self.solve([edges, _Binary(weight * push / self.size)], (), max_cycles=_PUSH_CYCLES)
        phases = priors.Phases([0, 1], length=_BORDER)
        self.solve(phases, ("attenuation", "hardening"), tau=1.0, cg_steps=_CG_STEPS, max_cycles=_LEVEL_SET_STEPS)
        return self.solve([edges, _Binary(weight * _LAST_PUSH / self.size)], ())

    def solve_materials(self) -> "torchlmk.Result":
        self.solve(self.edges(), ("hardening",), max_cycles=_GREY_CYCLES)
        return self.solve(priors.Phases(2), ("hardening",))

    def misfit(self) -> float:
        left = torch.cat(
            [_predicted(one, self.x) - data for one, data in zip(self._projectors, self._data, strict=True)]
        )
        return left.square().nanmean().sqrt().item() / self._noise

    def attenuation(self) -> Tensor:
        return self.x["image"] * self.x["attenuation"]

    def _within(self, disc: Disc, share: float) -> Tensor:
        """How much of each pixel lies within this share of the disc's radius."""
        ticks = (torch.arange(self.size) - (self.size - 1) / 2) * self._pixel
        distances = torch.hypot(ticks - disc.x, -ticks[:, None] - disc.y)
        return ((share * disc.radius - distances) / self._pixel + 0.5).clamp(0, 1)


def _predicted(projector: RayProjector, x: dict[str, Any]) -> Tensor:
    return hardened(x["attenuation"] * projector(x["image"]), x["hardening"])
