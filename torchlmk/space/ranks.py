"""The processes that share the rows of an equation."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchlmk.devices import moved, on_host, widest_dtype
from torchlmk.errors import DomainError

if dist.is_available():
    # Any optimizer imports this, and its default arguments then keep a running group alive until the interpreter exits.
    import torch.distributed.nn.functional

T = TypeVar("T")

# Callers branch on these, so a failure must be of the same kind on every rank.
_FAILURE_KINDS = (
    DomainError,
    FloatingPointError,
    NotImplementedError,
    torch.OutOfMemoryError,
    RuntimeError,
    ArithmeticError,
    AssertionError,
    ValueError,
    KeyboardInterrupt,
)


class RankError(Exception):
    """Another process failed, or the processes lost contact."""


class Ranks:
    """One process that holds every row: each collective is the identity."""

    size = 1
    rank = 0

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum of `tensor` over the ranks."""
        return tensor

    def each(self, value: float) -> list[float]:
        """Every rank's `value`, in rank order."""
        return [value]

    def table(self, *values: float) -> list[list[float]]:
        """`each` of several values, in one exchange."""
        return [[value] for value in values]

    def stack(self, rows: Tensor) -> Tensor:
        """Every rank's `rows`, joined along the first dimension."""
        return rows

    def together(self, work: Callable[[], T]) -> T:
        """Run local `work`; if it raises on one rank, raise on all."""
        return work()

    def table_of(self, work: Callable[[], Sequence[float]], width: int) -> list[list[float]]:
        """The `table` of `width` values that the ranks compute `together`, in one exchange."""
        return self.table(*work())

    def sum_of(self, work: Callable[[], Tensor], zeros: Callable[[], Tensor]) -> Tensor:
        """The `sum` of vectors that the ranks compute `together`, in one exchange. `zeros` gives one like them."""
        return work()

    def total(self, value: float) -> float:
        return sum(self.each(value))

    def agree(self, holds: bool) -> bool:
        """Whether a condition holds on every rank."""
        return all(self.each(float(holds)))


class GroupRanks(Ranks):
    """The ranks of a `torch.distributed` group."""

    def __init__(self, group: Any, device: torch.device) -> None:
        # A group that outlives destroy_process_group keeps its threads until the interpreter exits, which can abort.
        self._reference = weakref.ref(group)
        self._device = device
        self.size = dist.get_world_size(group)
        self.rank = dist.get_rank(group)

    @property
    def _group(self) -> Any:
        if (group := self._reference()) is None:
            raise RankError("The process group has been destroyed. Build the optimizer again, with a new group.")
        return group

    def __deepcopy__(self, memo: dict[int, Any]) -> "GroupRanks":
        return self

    def sum(self, tensor: Tensor) -> Tensor:
        return self._reduced(tensor.detach().clone(memory_format=torch.contiguous_format))

    def _reduced(self, total: Tensor) -> Tensor:
        self._exchange(dist.all_reduce, total)
        return total

    def _exchange(self, collective: Callable[..., Any], *tensors: Any) -> None:
        try:
            collective(*tensors, group=self._group)
        except RuntimeError as error:
            raise RankError(
                f"Rank {self.rank} lost contact with its process group ({error}). Restart from the last checkpoint."
            ) from error

    def each(self, value: float) -> list[float]:
        return self.table(value)[0]

    def table(self, *values: float) -> list[list[float]]:
        # For a few numbers latency is all that counts, and a gather takes half the rounds of a reduction.
        own = torch.tensor(values, dtype=widest_dtype(self._device), device=self._device)
        rows = own.new_empty(self.size, len(values))
        self._exchange(dist.all_gather, list(rows), own)
        return rows.T.tolist()

    def stack(self, rows: Tensor) -> Tensor:
        counts = [int(count) for count in self.each(len(rows))]
        padded = rows.new_zeros(sum(counts), *rows.shape[1:])
        padded.split(counts)[self.rank].copy_(rows)
        return self.sum(padded)

    def together(self, work: Callable[[], T]) -> T:
        results: list[T] = []

        def keep() -> list[float]:
            results.append(work())
            return []

        self.table_of(keep, 0)
        return results[0]

    def table_of(self, work: Callable[[], Sequence[float]], width: int) -> list[list[float]]:
        failure: BaseException | None = None
        try:
            values = work()
        except BaseException as error:
            failure, values = error, [0.0] * width
        failed, *table = self.table(failure is not None, *values)
        if any(failed):
            self._raise_on_all(failure)
        return table

    def sum_of(self, work: Callable[[], Tensor], zeros: Callable[[], Tensor]) -> Tensor:
        failure: BaseException | None = None
        try:
            local = work()
        except BaseException as error:
            failure, local = error, zeros()
        # The last entry counts the ranks that have failed.
        total = self._reduced(torch.cat([local.detach(), local.new_full((1,), failure is not None)]))
        if total[-1]:
            self._raise_on_all(failure)
        return total[:-1]

    def _raise_on_all(self, failure: BaseException | None) -> NoReturn:
        reports: list[Any] = [None] * self.size
        own_report = None if failure is None else (_kind(failure), f"{type(failure).__name__}: {failure}")
        dist.all_gather_object(reports, own_report, group=self._group)
        rank, (kind, text) = next((rank, report) for rank, report in enumerate(reports) if report)
        if failure is not None and _kind(failure) is kind:
            raise failure
        raise kind(f"Rank {rank} failed with {text}") from failure


def _kind(error: BaseException) -> type[BaseException]:
    return next((kind for kind in _FAILURE_KINDS if isinstance(error, kind)), RankError)


def join_ranks(process_group: Any, device: torch.device) -> Ranks:
    """The ranks that the `process_group` option names."""
    running = dist.is_available() and dist.is_initialized()
    if process_group is None and running and dist.get_world_size() > 1:
        raise ValueError(
            f"torch.distributed runs with {dist.get_world_size()} ranks, but process_group is None. Pass "
            "process_group=torch.distributed.group.WORLD if the ranks share the rows of each equation, or "
            "process_group='local' if each rank solves on its own."
        )
    if process_group is None or process_group == "local":
        return Ranks()
    if not (running and isinstance(process_group, dist.ProcessGroup)):
        raise TypeError(
            f"process_group must be None, 'local' or a torch.distributed group of this rank, got {process_group!r}."
        )
    return GroupRanks(process_group, device)


def compress(rows: Tensor, ranks: Ranks) -> Tensor:
    """A triangular matrix, in double precision, with the same least-squares problems as all ranks' `rows`."""
    triangle = torch.linalg.qr(on_host(rows), mode="r").R
    if ranks.size > 1:
        triangles = ranks.stack(moved(triangle, rows.device, widest_dtype(rows.device)))
        triangle = torch.linalg.qr(on_host(triangles), mode="r").R
    return triangle
