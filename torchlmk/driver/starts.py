"""The argument `start` of `solve`: where the iteration begins, while x0 stays the centre of the priors."""

from typing import Any

from torch import Tensor

from torchlmk.driver.result import Result
from torchlmk.driver.tensors import as_tensor
from torchlmk.driver.unknowns import Unknowns, leaves
from torchlmk.objective.regularizer import Regularizer
from torchlmk.optim.auto.sweeps import WarmStart
from torchlmk.optim.base import KaczmarzOptimizer
from torchlmk.priors.smooth import Smooth


def start_at(start: Any, optimizer: KaczmarzOptimizer, unknowns: Unknowns) -> None:
    """`start` is a `Result`, or a value in the form of x0."""
    is_result = isinstance(start, Result)
    warm = _choices_of(start, optimizer._current_regularizer()) if is_result else WarmStart()
    optimizer._start_at(_values_of(start.x if is_result else start, unknowns), warm)


def _values_of(x: Any, unknowns: Unknowns) -> list[Tensor]:
    given, names, values = dict(leaves(x)), unknowns.names or [""], []
    # A saved module has its buffers too, so further names do no harm.
    if not set(names) <= set(given):
        own, other = (f"the names {list(one)}" if "" not in one else "one tensor" for one in (names, given))
        raise ValueError(f"start must be a Result, or have the form of x0. x0 has {own}, and start has {other}.")
    for name, tensor in zip(names, unknowns.tensors, strict=True):
        label = f"start[{name!r}]" if name else "start"
        value = as_tensor(given[name], label)
        if value.shape != tensor.shape:
            raise ValueError(
                f"{label} has the shape {tuple(value.shape)}, but x0 has {tuple(tensor.shape)}. From another grid, "
                "interpolate the earlier answer first."
            )
        if not value.isfinite().all() or (value.is_complex() and not tensor.is_complex()):
            raise ValueError(f"{label} must be finite, and real where x0 is. Give another start, or leave it out.")
        values.append(value)
    return values


def _choices_of(result: Result, regularizer: Regularizer) -> WarmStart:
    """The weight of `Smooth` means nothing without its length, which a saved result lacks."""
    term = next((term for term in regularizer.quadratic if term.has_open_length), None)
    if term is None or term.domain is None:
        return WarmStart(result.weight)
    earlier = [one for _, prior in leaves(result.prior) for one in (prior if isinstance(prior, list) else [prior])]
    length = next((one.length for one in earlier if isinstance(one, Smooth)), None)
    return WarmStart() if length is None else WarmStart(result.weight, length / term.domain.extent)
