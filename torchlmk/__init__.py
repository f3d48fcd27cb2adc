"""The loping Levenberg-Marquardt-Kaczmarz method for PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchlmk.batch.solve import solve_batch
    from torchlmk.diagnostics.derivatives import check_derivatives
    from torchlmk.driver.compare import compare
    from torchlmk.driver.result import Result
    from torchlmk.driver.solve import solve
    from torchlmk.errors import DomainError
    from torchlmk.optim.base import KaczmarzOptimizer
    from torchlmk.optim.emk import EMKOptimizer
    from torchlmk.optim.history import History
    from torchlmk.optim.irgnk import IRGNKOptimizer
    from torchlmk.optim.lk import LKOptimizer
    from torchlmk.optim.lmk import LMKOptimizer
    from torchlmk.optim.sdk import SDKOptimizer
    from torchlmk.rules.status import Status
    from torchlmk.simulator import Simulator

__version__ = "0.4.0"

__all__ = [
    "DomainError",
    "EMKOptimizer",
    "History",
    "IRGNKOptimizer",
    "KaczmarzOptimizer",
    "LKOptimizer",
    "LMKOptimizer",
    "Result",
    "SDKOptimizer",
    "Simulator",
    "Status",
    "check_derivatives",
    "compare",
    "solve",
    "solve_batch",
]

# Names are imported on first use, so that the command's help does not wait for torch.
_MODULES = {
    "DomainError": "errors",
    "EMKOptimizer": "optim.emk",
    "History": "optim.history",
    "IRGNKOptimizer": "optim.irgnk",
    "KaczmarzOptimizer": "optim.base",
    "LKOptimizer": "optim.lk",
    "LMKOptimizer": "optim.lmk",
    "Result": "driver.result",
    "SDKOptimizer": "optim.sdk",
    "Simulator": "simulator",
    "Status": "rules.status",
    "check_derivatives": "diagnostics.derivatives",
    "compare": "driver.compare",
    "solve": "driver.solve",
    "solve_batch": "batch.solve",
}


def __getattr__(name: str) -> Any:
    if name == "priors":
        return import_module("torchlmk.priors")
    if name not in _MODULES:
        raise AttributeError(f"module 'torchlmk' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"torchlmk.{_MODULES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
