"""Preconditioned conjugate gradients, for a symmetric map that is not known as a product A*A."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchlmk.devices import memory_budget
from torchlmk.space.vectors import dot

Map = Callable[[Tensor], Tensor]
#: Later defects are kept orthogonal to so many first ones, in which the largest eigenvalues keep coming back.
_KEPT = 64


def preimage(
    apply: Map, image: Tensor, tolerance: float, precondition: Map = torch.clone, most_steps: int = 5000
) -> tuple[Tensor, bool]:
    """The vector that `apply` maps to `image`, and whether it was found. A curvature of 0 or less ends the search."""
    solution, defect, direction = torch.zeros_like(image), image.clone(), precondition(image)
    first = square = dot(defect, turned := direction)
    most_kept = min(_KEPT, memory_budget(image.device) // (4 * len(image) * image.element_size()))
    defects, turns = image.new_empty(2, most_kept, len(image))
    for step in range(min(2 * len(image) + 10, most_steps)):
        if square <= tolerance**2 * first:
            return solution, True
        if step < most_kept:
            defects[step], turns[step] = defect / square, turned
        if not (curvature := dot(direction, change := apply(direction))) > 0:
            return solution if step else direction, False
        solution.add_(direction, alpha=square / curvature)
        defect.sub_(change, alpha=square / curvature)
        defect -= turns[: step + 1] @ defect @ defects[: step + 1]
        former, square = square, dot(defect, turned := precondition(defect))
        direction = torch.add(turned, direction, alpha=square / former)
    return solution, False
