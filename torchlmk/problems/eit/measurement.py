"""One set of voltages, with the patterns that produced them."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Measurement:
    """Voltages and their patterns. The arrays are copied to float64 and checked.

    Attributes:
        currents: Shape (electrodes, patterns): the current into each electrode.
        patterns: Shape (electrodes, measurements): the weight of each electrode's potential in a measurement.
        voltages: Shape (patterns, measurements). NaN means not measured.
    """

    currents: np.ndarray
    patterns: np.ndarray
    voltages: np.ndarray

    def __post_init__(self) -> None:
        for name in ("currents", "patterns", "voltages"):
            values = np.asarray(getattr(self, name))
            if values.dtype.kind not in "iuf" or values.ndim != 2 or not values.size:
                raise ValueError(f"the {name} must be a real matrix, got {values.dtype} of shape {values.shape}")
            object.__setattr__(self, name, np.array(values, dtype=np.float64, order="C"))
        currents, patterns, voltages = self.currents, self.patterns, self.voltages
        if len(currents) != len(patterns) or voltages.shape != (currents.shape[1], patterns.shape[1]):
            raise ValueError(
                "expected currents (electrodes, P), patterns (electrodes, M) and voltages (P, M), "
                f"got {currents.shape}, {patterns.shape} and {voltages.shape}"
            )
        if np.isinf(voltages).any():
            raise ValueError("a voltage is infinite; mark values that were not measured as NaN")
        # A pattern with a NaN in it was not used.
        voltages[np.isnan(currents).any(axis=0)] = voltages[:, np.isnan(patterns).any(axis=0)] = np.nan
        for name, values in (("current", currents), ("measurement", patterns)):
            values[:, np.isnan(values).any(axis=0)] = 0
            if np.isinf(values).any():
                raise ValueError(f"a {name} pattern holds an infinite value")
        if np.isnan(voltages).all():
            raise ValueError("all voltages are NaN, which means that nothing was measured")
        if not np.nan_to_num(voltages).any():
            raise ValueError("all measured voltages are 0")
        if not (currents.any() and patterns.any()):
            raise ValueError("all current patterns, or all measurement patterns, are 0")
        unbalanced = np.flatnonzero(np.abs(currents.sum(axis=0)) > 0.05 * np.abs(currents).sum(axis=0))
        if unbalanced.size:
            raise ValueError(
                f"the currents of pattern {unbalanced[0] + 1} sum to {currents[:, unbalanced[0]].sum():.3g}, not 0; "
                "expected a row for each electrode and a column for each pattern"
            )

    def check_reference(self, reference: "Measurement") -> None:
        """Raise ValueError unless `reference` can be the same tank, measured in the same way, with water only."""
        sizes = [(len(one.currents), *one.voltages.shape) for one in (reference, self)]
        if sizes[0] != sizes[1]:
            raise ValueError(
                "the reference is from another tank: its numbers of electrodes, current patterns and measurements "
                f"are {sizes[0]}, and the data's are {sizes[1]}"
            )
        both = np.isfinite(self.voltages + reference.voltages)
        if not both.any():
            raise ValueError("no voltage was measured in both the data and the reference")
        for name, used, ours, theirs in (
            ("current", both.any(axis=1), self.currents, reference.currents),
            ("measurement", both.any(axis=0), self.patterns, reference.patterns),
        ):
            differs = used & (np.abs(ours - theirs).max(axis=0) > 0.1 * np.abs(theirs).max(axis=0))
            if differs.any():
                raise ValueError(
                    f"the reference is from another tank or protocol: {name} pattern {differs.argmax() + 1} differs"
                )
        ours, theirs = self.voltages[both], reference.voltages[both]
        if not ours @ theirs > 0.5 * np.linalg.norm(ours) * np.linalg.norm(theirs):
            raise ValueError(
                "the reference is from another tank, or in another order: its voltages are unlike the data"
            )
        if not 0.2 < (ratio := np.linalg.norm(ours) / np.linalg.norm(theirs)) < 5:
            raise ValueError(
                f"the reference is from another tank, or in other units: the data are {ratio:.3g} times as large"
            )
