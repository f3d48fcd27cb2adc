"""What `solve` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from torchlmk.driver import storage
from torchlmk.driver.review import Review
from torchlmk.driver.uncertainty.spread import Uncertainty
from torchlmk.driver.unknowns import without_modules
from torchlmk.optim.history import History
from torchlmk.rules.record import Outcome
from torchlmk.rules.status import Status


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The end of a run.

    Attributes:
        x: The estimate, in the form of x0. A module is saved as its `state_dict`.
        status: Why the run ended. It is `RUNNING` if the callback ended it.
        message: The same in words, with the remedy if there is one.
        history: A record of every step.
        method: The name of the method.
        seconds: The time spent in steps, without callbacks and checkpoints.
        weight: That of the prior or, without one, the λ in ‖r/σ‖² + λ‖x − x0‖². 0 for least squares, and None for an
            iterate of the sweeps.
        noise_std: For each equation, the standard deviation of one entry that the residuals suggest, if they do. Where
            the noise was given entry by entry, as a covariance or as counts, it is the factor on that.
        routes: The route to A v, for each equation that has needed one.
        prior: The prior, in the form of x0 and as a list for a sum, with what the finish has chosen for it. It is
            not saved.
    """

    x: Any
    status: Status
    message: str
    history: History
    method: str
    seconds: float
    weight: float | None = None
    noise_std: list[float] | None = None
    routes: dict[int, str] = field(default_factory=dict)
    prior: Any = None
    _uncertainty: Callable[[], Uncertainty] | None = None
    _review: Review | None = None
    _cautions: list[str] | None = None
    _newton_passes: int = 0

    @cached_property
    def cautions(self) -> list[str]:
        """What the residuals or the answer of a finish show, in a sentence each with the remedy. Empty if nothing."""
        return list(self._cautions or ()) if self._review is None else self._review.cautions()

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
        """The cycles run, without those in which every step was loped: the paper's k*/N, and the finish's steps."""
        return sum(count > 0 for count in self.active_steps)

    @property
    def passes(self) -> dict[str, int]:
        """The forward and derivative passes through single equations, of the "sweeps" and of the "finish"."""
        passes = self.history.column("forward_passes") + self.history.column("derivative_passes")
        is_finish = self.history.column("outcome") >= Outcome.FINISH
        return {"sweeps": int(passes[~is_finish].sum()), "finish": int(passes[is_finish].sum()) + self._newton_passes}

    def uncertainty(self) -> Uncertainty:
        """Error bars, from the linearization at `x` and from the prior. It evaluates the models again."""
        if self._uncertainty is None:
            raise ValueError(
                "A result that was saved or copied has no models to linearize. Call uncertainty() on the one that "
                "solve returned, or resume its checkpoint."
            )
        return self._uncertainty()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"prior": None, "_uncertainty": None, "_review": None, "_cautions": self.cautions}

    def __repr__(self) -> str:
        head = f"Result({self.method}, {self.status} after {self.cycles} cycles: {self.message})"
        return "\nCaution: ".join([head, *self.cautions])

    def save(self, path: storage.PathLike) -> None:
        """Write the result to a file, atomically."""
        stored: dict[str, Any] = {"status": self.status.value, "history": self.history._to_tensor()}
        stored |= {"x": without_modules(self.x), "cautions": self.cautions, "newton_passes": self._newton_passes}
        own = {key: getattr(self, key) for key in ("message", "method", "seconds", "weight", "noise_std", "routes")}
        storage.write(own | stored | {"num_equations": self.history.num_equations}, "result", path)

    @classmethod
    def load(cls, path: storage.PathLike) -> "Result":
        """Read a file that `save` wrote, onto the CPU. No code in it is run."""
        stored = storage.read("result", path)
        history = History._from_tensor(stored["num_equations"], stored["history"], stored["format_version"])
        outcome = stored["x"], Status(stored["status"]), stored["message"], history, stored["method"], stored["seconds"]
        later = stored.get("weight"), stored.get("noise_std"), stored.get("routes", {})
        return cls(*outcome, *later, _cautions=stored.get("cautions"), _newton_passes=stored.get("newton_passes", 0))
