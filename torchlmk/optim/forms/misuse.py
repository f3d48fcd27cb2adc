"""Checks for the common ways to get a residual closure wrong."""

import warnings
from typing import Any

from torch import Tensor

from torchlmk import private
from torchlmk.derivatives.graph import edges
from torchlmk.errors import MisuseError
from torchlmk.optim.visit import Visit
from torchlmk.space.vectors import tensors_in

_REMEDIES = {
    "modified by an inplace operation": (
        "A tensor of the model's graph was changed before step() had used it. Call this step() before other "
        "optimizers' steps, and do not reuse an input buffer or edit tensors in place until then."
    ),
    "donated buffers": (
        "The model was compiled for a single backward pass. Call torch.compiler.reset(), and let this optimizer's "
        "step be the first to differentiate it."
    ),
}
_LOSS_NODES = ("MseLoss", "NllLoss", "HuberLoss", "SmoothL1Loss", "BinaryCrossEntropy")


def warn_about_output(output: Any) -> None:
    """Warn if the graph shows a loss in place of a residual, or a prediction broadcast against its target."""
    for tensor in tensors_in(output):
        node: Any = tensor.grad_fn
        if node is None:
            continue
        if tensor is output and tensor.ndim == 0 and _is_loss(node):
            warnings.warn(
                "The closure returned what looks like a loss, which would be squared again and solved as one scalar "
                "equation. Return the residual, `model(x) - data`, without squaring or averaging it.",
                stacklevel=2,
            )
        if node.name() == "SubBackward0" and tensor.ndim == 2 and tensor.shape[0] == tensor.shape[1] > 1:
            shapes = [private.output_shape(source, slot) for source, slot in node.next_functions if source]
            if all(shape in ((len(tensor), 1), (len(tensor),)) for shape in shapes):
                warnings.warn(
                    f"The residual has shape {tuple(tensor.shape)}, broadcast from a prediction of shape {shapes[0]}. "
                    "Give the prediction and the target the same shape.",
                    stacklevel=2,
                )


def _is_loss(node: Any) -> bool:
    def source(node: Any) -> Any:
        return next(source for source, _ in node.next_functions if source is not None)

    while node.name() in ("MulBackward0", "DivBackward0") and node.next_functions[1][0] is None:
        node = source(node)
    if node.name().startswith(_LOSS_NODES) or node.name() == "LinalgVectorNormBackward0":
        return True
    if not node.name().startswith(("Mean", "Sum")):
        return False
    summand = source(node)
    if summand.name() == "MulBackward0":
        return summand.next_functions[0] == summand.next_functions[1]
    return summand.name() == "AbsBackward0" or (
        summand.name() == "PowBackward0" and private.saved(summand, "exponent") == 2
    )


def refuse_stale_graph(visit: Visit, first_new_node: int) -> None:
    """Refuse a residual that was computed, wholly or in part, before its closure was called."""
    equation, space, origin = visit.equation, visit.space, visit.origin
    owned = {id(parameter) for parameter in space.parameters}

    def users_of_parameters(residual: Tensor) -> set[Any]:
        return {node for node, _, source in edges(residual) if id(getattr(source, "variable", None)) in owned}

    suspects = {node for node in users_of_parameters(equation.residual) if private.is_older(node, first_new_node)}
    if equation.ranks.agree(not suspects):
        return
    # Other threads count their nodes separately, and a model may cache by value; only a changed unknown tells.
    try:
        space.write(space.clamp(origin + (origin.abs() + space.eps) * (8 * space.eps)), keep_graph=True)
        is_stale = bool(suspects & users_of_parameters(equation.evaluate_again()))
    finally:
        space.write(origin, keep_graph=True)
    if not equation.ranks.agree(not is_stale):
        raise MisuseError(
            "The residual, or a part of it, was computed outside the closure, so it does not follow the parameters. "
            "Call the model inside: optimizer.step(lambda: model(x) - data)."
        )


def refuse_unused_loss(residual: Tensor) -> None:
    """Refuse a value of `optimizer.loss` that is returned as if it were a residual."""
    nodes = [residual.grad_fn, *(source for _, _, source in edges(residual))]
    if any(node is not None and node.name() == "_KeepGraphBackward" for node in nodes):
        raise MisuseError(
            "The closure returned optimizer.loss without calling backward() on it. Do so, or return the residual."
        )


def refuse_reentrant_checkpoint(residual: Tensor) -> None:
    """Its layers are not in the graph, so they would never move."""
    if any(node.name() == "CheckpointFunctionBackward" for node, _, _ in edges(residual)):
        raise MisuseError(
            "The model uses a reentrant checkpoint, whose layers autograd does not show. Pass use_reentrant=False."
        )


def explain(error: BaseException) -> None:
    """Add the remedy to errors of torch's that arise only because a step passes backwards several times."""
    for symptom, remedy in _REMEDIES.items():
        if isinstance(error, RuntimeError) and symptom in str(error):
            raise RuntimeError(f"{remedy} (torch says: {error})") from error
