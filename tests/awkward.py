"""Operations whose backward pass cannot be differentiated."""

import numpy as np
import torch
from torch.autograd.function import once_differentiable


class OnceDifferentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sin()

    @staticmethod
    @once_differentiable
    def backward(ctx, weights):
        return weights * ctx.saved_tensors[0].cos()


class NumpyBackward(OnceDifferentiable):
    @staticmethod
    def backward(ctx, weights):
        return torch.from_numpy(weights.detach().numpy() * np.cos(ctx.saved_tensors[0].detach().numpy()))
