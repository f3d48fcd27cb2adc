"""Checks of the options that are not specific to a parameter group. All return plain Python values."""

import math
from collections.abc import Collection
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np
from torch import Tensor

from torchlmk.derivatives.routes import ROUTES
from torchlmk.objective.discrepancy import PAPER_TAU
from torchlmk.objective.losses import LOSSES
from torchlmk.objective.noise import stated_losses
from torchlmk.optim.order import ORDERS

GROUP_OPTIONS = "lr", "bounds", "metric", "prior"


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.tolist()
    return [_plain(item) for item in value] if isinstance(value, list | tuple | range) else value


def whole_number(name: str, value: Any, least: int) -> int:
    accepted = f"{name} must be a whole number of at least {least}, got {value!r}."
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(accepted)
    if int(value) < least:
        raise ValueError(accepted)
    return int(value)


def number(name: str, value: Any, low: float, high: float = math.inf, words: Collection[str] = ()) -> Any:
    """A float strictly between `low` and `high`, or one of `words`."""
    plain = _plain(value)
    if isinstance(plain, str) and plain in words:
        return plain
    span = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
    accepted = f"{name} must be a finite number {span}{''.join(f' or {word!r}' for word in words)}, got {value!r}."
    if isinstance(plain, bool) or not isinstance(plain, Real | str):
        raise TypeError(accepted)
    if isinstance(plain, str) or not low < float(plain) < high:
        raise ValueError(accepted)
    return float(plain)


def word(name: str, value: Any, words: Collection[str]) -> str:
    if not isinstance(value, str) or value not in words:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, words))}, got {value!r}.")
    return value


def words(name: str, value: Any, accepted: Collection[str], count: int) -> list[str]:
    """One for each of `count` equations."""
    listed = value if isinstance(value, list | tuple) else [value] * count
    if len(listed) != count:
        raise ValueError(
            f"{name} has {len(listed)} entries, but there are {count} equations. Give one, or one for each."
        )
    return [word(name, one, accepted) for one in listed]


def _robust(value: Any, count: int) -> str | list[str] | None:
    """A list only if the equations differ."""
    if not isinstance(value, list | tuple):
        return None if value is None else word("robust", value, ("huber", "cauchy"))
    losses = words("robust", ["squares" if one is None else one for one in value], LOSSES, count)
    return losses if len(set(losses)) > 1 else None if losses[0] == "squares" else losses[0]


def _levels(name: str, value: Any, count: int) -> list[float] | None:
    if value is None:
        return None
    plain = _plain(value)
    levels = plain if isinstance(plain, list) else [plain] * count
    if len(levels) != count:
        raise ValueError(
            f"{name} has {len(levels)} entries, but num_equations={count}. Give one number, or one for each equation."
        )
    accepted = "None, 'auto' or" if name == "delta" else "None or"
    for level in levels:
        if isinstance(level, bool) or not isinstance(level, Real) or not 0 <= float(level) < math.inf:
            kind = ValueError if isinstance(level, Real | str) else TypeError
            raise kind(f"{name} must be {accepted} finite numbers of at least 0, got {level!r}.")
    return [float(level) for level in levels]


def cycle_options(
    num_equations: Any, delta: Any, noise_std: Any, tau: Any, order: Any, seed: Any, route: Any, robust: Any
) -> dict[str, Any]:
    """The options that every method has."""
    count = whole_number("num_equations", num_equations, 1)
    is_found = isinstance(delta, str) and delta == "auto"
    if delta is not None and noise_std is not None and not is_found:
        raise ValueError(
            f"Give delta or noise_std, not both; got delta={delta!r} and noise_std={noise_std!r}. For errors that are "
            "known up to a factor, give noise_std with delta='auto'."
        )
    order = _plain(order)
    is_permutation = isinstance(order, list) and all(type(i) is int for i in order) and sorted(order) == [*range(count)]
    if not is_permutation and not (isinstance(order, str) and order in ORDERS):
        raise ValueError(
            f"order must be {', '.join(map(repr, ORDERS))} or a permutation of range({count}), got {order!r}."
        )
    if isinstance(_plain(tau), Real) and not float(tau) >= 1:
        raise ValueError(f"tau must be at least 1, or the run would fit the noise; got {tau!r}.")
    options: dict[str, Any] = {
        "num_equations": count,
        "delta": "auto" if is_found else _levels("delta", delta, count),
        "noise_std": _levels("noise_std", noise_std, count),
        "tau": PAPER_TAU if tau is None else number("tau", tau, 0),
        "is_tau_given": tau is not None,
        "order": order,
        "seed": whole_number("seed", seed, 0),
        "route": word("route", route, ["auto", *ROUTES]),
        "robust": _robust(robust, count),
        "finish": False,
    }
    levels = options["noise_std"] or options["delta"]
    is_given = isinstance(levels, list) and not is_found
    if any(loss != "squares" and not (is_given and levels[k]) for k, loss in enumerate(stated_losses(options))):
        raise ValueError(
            f"The loss {robust!r} takes its scale from the noise. Give noise_std or delta, above 0, and no 'auto'."
        )
    if is_found and not any(options["noise_std"] or [1]):
        raise ValueError("With delta='auto', noise_std gives the ratios of the errors, and some must be above 0.")
    return options


def check_group_keys(group: Collection[str], shared: Collection[str]) -> None:
    """Refuse keys that would be ignored against the caller's intent. Others, such as a name, are left alone."""
    own = GROUP_OPTIONS
    for key in group:
        if key in shared:
            raise ValueError(
                f"{key} applies to all groups: pass it to the constructor. A group takes lr, bounds, metric and prior."
            )
        if key not in own and (
            key in ("weight_decay", "momentum", "betas") or get_close_matches(str(key), own, cutoff=0.8)
        ):
            raise ValueError(
                f"A parameter group takes lr, bounds, metric and prior, got {key!r}. Write penalties as residuals."
            )


def inner_options(cg_steps: Any, cg_tol: Any) -> dict[str, Any]:
    return {
        "cg_steps": None if cg_steps is None else whole_number("cg_steps", cg_steps, 1),
        "cg_tol": None if cg_tol is None else 0.0 if cg_tol == 0 else number("cg_tol", cg_tol, 0, 1),
    }
