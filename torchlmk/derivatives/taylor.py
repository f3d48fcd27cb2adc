"""The residual at a trial point from its graph alone, for steps that have no closure to call."""

import torch
from torch import Tensor

from torchlmk.derivatives.jacobian import Jacobian


def second_order_residual(jacobian: Jacobian, displacement: Tensor) -> Tensor | None:
    """r + A h + r''(h, h)/2, or None if the model cannot be differentiated that often."""
    space = jacobian.space

    def expand() -> Tensor:
        if not len(seed):
            return seed.detach()
        with torch.enable_grad():
            # Both terms are linear in the seed w, so a last pass with respect to w turns them into vectors.
            first = torch.dot(image, displacement)
            curvatures = torch.autograd.grad(first, space.parameters, create_graph=True, allow_unused=True)
            second = torch.dot(space.pack(curvatures), displacement)
            change = torch.autograd.grad(first + second / 2, seed, retain_graph=True)[0]
        return jacobian.equation.residual.detach() + change

    if jacobian.traits.route not in (None, "double_backward"):
        return None
    try:
        seed, image = jacobian.differentiable_gradient()
        expansion = jacobian.ranks.together(expand)
    except RuntimeError:
        return None
    jacobian.passes += 2
    return expansion
