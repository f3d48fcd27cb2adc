"""What `solve` returns."""

from dataclasses import dataclass

from torch import Tensor

from torchlmk.driver import storage
from torchlmk.optim.history import History
from torchlmk.rules.status import Status


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The end of a run.

    Attributes:
        x: The last iterate; the best one if `alpha="auto"` stalled above a given noise level.
        status: Why the run ended. It is `RUNNING` if the callback ended it.
        message: The same in words, with the remedy if there is one.
        history: A record of every step.
        method: The name of the method.
        seconds: The time spent in steps, without callbacks and checkpoints.
    """

    x: Tensor
    status: Status
    message: str
    history: History
    method: str
    seconds: float

    @property
    def converged(self) -> bool:
        """Whether `status` is `CONVERGED`."""
        return self.status is Status.CONVERGED

    @property
    def active_steps(self) -> list[int]:
        """The steps that were not loped, one count for each cycle run, the closing 0 included."""
        return self.history.active_steps

    @property
    def cycles(self) -> int:
        """The paper's k*/N: the cycles run, without the closing one in which every step was loped."""
        counts = self.active_steps
        return len(counts) - (counts[-1:] == [0])

    def __repr__(self) -> str:
        return f"Result({self.method}, {self.status} after {self.cycles} cycles: {self.message})"

    def save(self, path: storage.PathLike) -> None:
        """Write the result to a file, atomically."""
        stored = {"status": self.status.value, "history": self.history._to_tensor()}
        storage.write(vars(self) | stored | {"num_equations": self.history.num_equations}, "result", path)

    @classmethod
    def load(cls, path: storage.PathLike) -> "Result":
        """Read a file that `save` wrote, onto the CPU. No code in it is run."""
        stored = storage.read("result", path)
        history = History._from_tensor(stored["num_equations"], stored["history"])
        return cls(
            stored["x"], Status(stored["status"]), stored["message"], history, stored["method"], stored["seconds"]
        )
