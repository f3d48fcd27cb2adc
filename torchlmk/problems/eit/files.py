"""Measurements, truth images and meshes, from files as people have them."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from skfem import MeshTri

from torchlmk.problems.eit.gmsh import is_gmsh, read_gmsh
from torchlmk.problems.eit.measurement import Measurement
from torchlmk.problems.eit.recordings import adjacent_patterns, measured_parts, split_frames
from torchlmk.problems.eit.tank import PIXELS, Tank
from torchlmk.problems.files import Archive, FilePath, blaming

# The challenge's names, those of KIT4, and ours.
DATA_NAMES = {
    "voltages": ("Uel", "Uelref", "voltages"),
    "currents": ("Inj", "Injref", "CurrentPattern", "currents"),
    "patterns": ("Mpat", "MeasPattern", "patterns"),
}
REFERENCE_NAMES = {role: sorted(names, key=lambda name: not name.endswith("ref")) for role, names in DATA_NAMES.items()}


def _required(archive: Archive, name: str) -> np.ndarray:
    if (found := archive.find([name])) is None:
        raise archive.missing([name])
    return archive.load(found)


def _orient_patterns(currents: np.ndarray, patterns: np.ndarray, num_voltages: int) -> tuple[np.ndarray, np.ndarray]:
    """Both matrices with a row for each electrode."""
    if currents.ndim != 2 or patterns.ndim != 2:
        raise ValueError(f"currents and patterns must be matrices, got shapes {currents.shape} and {patterns.shape}")
    ways = [(c, p) for c in (currents, currents.T) for p in (patterns, patterns.T) if len(c) == len(p)]
    if not ways:
        raise ValueError(
            f"the currents, of shape {currents.shape}, and the measurement patterns, of shape {patterns.shape}, "
            "disagree on the number of electrodes"
        )

    def is_unbalanced(matrix: np.ndarray) -> bool:
        finite = np.where(np.isfinite(matrix), matrix, 0)
        return bool(np.abs(finite.sum(axis=0)).sum() > 0.01 * np.abs(finite).sum())

    return min(ways, key=lambda way: (num_voltages % (way[0].shape[1] * way[1].shape[1]) > 0, *map(is_unbalanced, way)))


def _nonlinearity(currents: np.ndarray, voltages: np.ndarray) -> float:
    """The share of the voltages that is not a linear function of the currents."""
    known = np.isfinite(voltages) & np.isfinite(currents).all(axis=0)[:, None]
    missed = 0.0
    for column, rows in zip(voltages.T, known.T, strict=True):
        if rows.any():
            design = currents.T[rows]
            missed += np.sum((design @ np.linalg.lstsq(design, column[rows], rcond=1e-4)[0] - column[rows]) ** 2)
    return float(np.sqrt(missed) / (np.linalg.norm(voltages[known]) or 1.0))


def _orient_voltages(voltages: np.ndarray, currents: np.ndarray, patterns: np.ndarray, rows: str | None) -> np.ndarray:
    """The voltages with a row for each current pattern. Where the shape does not tell, redundant patterns do."""
    count, is_symmetric = patterns.shape[1], np.array_equal(np.sign(currents), np.sign(patterns))
    shape, voltages = (currents.shape[1], count), voltages.squeeze()
    if voltages.size != shape[0] * shape[1] or (voltages.ndim > 1 and voltages.shape not in (shape, shape[::-1])):
        raise ValueError(
            f"the voltages have shape {voltages.shape}, but {shape[0]} current patterns with {count} measurements "
            f"each make {shape[0] * count}; mark values that were not measured as NaN"
        )
    by_pattern, by_measurement = voltages.reshape(shape), voltages.reshape(shape[::-1]).T
    if voltages.ndim == 2 and shape[0] != count:
        return by_pattern if voltages.shape == shape else by_measurement
    if rows is not None:
        return by_pattern if rows == "currents" else by_measurement
    first, second = _nonlinearity(currents, by_pattern), _nonlinearity(currents, by_measurement)
    if max(first, second) > max(0.1, 3 * min(first, second)):
        return by_pattern if first < second else by_measurement
    # Where the same pairs drive and measure, reciprocity makes both readings the same but for noise.
    is_reciprocal = is_symmetric and np.nansum((by_pattern - by_measurement) ** 2) <= 0.01 * np.nansum(by_pattern**2)
    if voltages.ndim == 2 and not (is_reciprocal or np.array_equal(by_pattern, by_measurement, equal_nan=True)):
        raise ValueError(
            f"the voltages are a square matrix ({count}×{count}), which is ambiguous; say what its rows are with "
            "--voltage-rows currents or --voltage-rows measurements"
        )
    return by_pattern


def read_frames(
    path: FilePath,
    *,
    is_reference: bool = False,
    voltages: str | None = None,
    currents: str | None = None,
    patterns: str | None = None,
    voltage_rows: str | None = None,
    like: Measurement | None = None,
    adjacent: bool = False,
    labels: str | None = None,
    note: Callable[[str], None] = lambda text: warnings.warn(text, stacklevel=2),
) -> list[Measurement]:
    """Each measurement in a file. Letter case and the orientation of matrices do not matter.

    Args:
        path: A `.mat` (v5, v7, v7.3) or `.npz` file; or the voltages alone, as `.npy` or CSV.
        is_reference: Prefer `Uelref` and `Injref` to `Uel` and `Inj`, and fall back on the usual names if the file
            lacks one that is given.
        voltages: The name of the voltages; by default `Uel`, `Uelref` or `voltages`.
        currents: The name of the current patterns; by default `Inj`, `Injref`, `CurrentPattern` or `currents`.
        patterns: The name of the measurement patterns; by default `Mpat`, `MeasPattern` or `patterns`.
        voltage_rows: "currents" or "measurements": what the rows of square or flattened voltages are.
        like: Supplies the current and measurement patterns if the file has none.
        adjacent: Where neither has them, neighbouring electrodes drive and measure in turn.
        labels: Whether the first "row", "column", "both" or "none" of a CSV holds labels.
        note: Is told of each liberty taken: zeros as not measured, and the resistive part of complex voltages.
    """
    if voltage_rows not in (None, "currents", "measurements"):
        raise ValueError(f"voltage_rows must be 'currents', 'measurements' or None, got {voltage_rows!r}")
    archive, arrays = Archive(path, labels=labels), {}
    for role, given in (("voltages", voltages), ("currents", currents), ("patterns", patterns)):
        names = [given] if given else []
        if is_reference or not given:
            names += (REFERENCE_NAMES if is_reference else DATA_NAMES)[role]
        is_alone = archive.is_unnamed and role == "voltages"
        if (
            name := archive.names[0] if is_alone else given if given in archive.names else archive.find(names)
        ) is not None:
            arrays[role] = archive.load(name, may_be_complex=role == "voltages")
        elif like is not None and role != "voltages":
            arrays[role] = getattr(like, role)
        elif archive.is_unnamed and not adjacent:
            raise ValueError(f"{path}: it holds only voltages; give a reference that has the patterns, or --adjacent")
        elif role == "voltages" or not adjacent:
            raise archive.missing(
                names, f"; name the {role} with --{role}" + ", or pass --adjacent" * (role != "voltages")
            )
    with blaming(path):
        values = measured_parts(arrays["voltages"], lambda text: note(f"{path}: {text}")).squeeze()
        if len(arrays) < 3:
            ring = adjacent_patterns(arrays.get("currents", arrays.get("patterns")), values)
            arrays = {"currents": ring, "patterns": ring} | arrays
        driven, sensed = _orient_patterns(arrays["currents"], arrays["patterns"], values.size)
        frames = split_frames(values, driven, sensed)
        return [Measurement(driven, sensed, _orient_voltages(one, driven, sensed, voltage_rows)) for one in frames]


def read_measurement(path: FilePath, *, frame: int | str | None = None, **options: Any) -> Measurement:
    """The measurement in a file, with the `options` of `read_frames`.

    Of several frames, `frame` picks one by its number from 1, or their "mean". A reference is their mean by default.
    """
    frames = read_frames(path, **options)
    if frame == "mean" or (frame is None and options.get("is_reference")):
        stacked = np.ma.masked_invalid([one.voltages for one in frames])
        return replace(frames[0], voltages=stacked.mean(0).filled(np.nan))
    if frame not in range(1, len(frames) + 1) and (frame, len(frames)) != (None, 1):
        raise ValueError(f"{path}: it holds {len(frames)} frames; choose one with --frame, from 1, or --frame mean")
    return frames[int(frame or 1) - 1]


def read_truth(path: FilePath) -> np.ndarray:
    """Read 256×256 labels from the variable `truth`, or from the file's only variable."""
    archive = Archive(path)
    truth = archive.load(archive.names[0]) if len(archive.names) == 1 else _required(archive, "truth")
    if truth.shape != (PIXELS, PIXELS):
        raise ValueError(f"{path}: the truth must have shape ({PIXELS}, {PIXELS}), got {truth.shape}")
    if (other := truth[~np.isin(truth, (0, 1, 2))]).size:
        raise ValueError(f"{path}: the truth must hold the labels 0, 1 and 2, got {other[0]:g}")
    return truth.astype(np.uint8)


def read_tank(path: FilePath) -> Tank:
    """Read a Gmsh mesh with named electrodes; or `nodes` (n×2), `triangles` (t×3, from 0 or from 1) and `electrodes`.

    `electrodes` has one number for each node: that of the electrode on which it lies, from 1, or else 0.
    """
    if os.path.isfile(path) and is_gmsh(path):
        with blaming(path):
            return read_gmsh(path)
    archive = Archive(path)
    nodes, triangles, electrodes = (_required(archive, name) for name in ("nodes", "triangles", "electrodes"))
    with blaming(path):
        if nodes.ndim != 2 or 2 not in nodes.shape or triangles.ndim != 2 or 3 not in triangles.shape:
            raise ValueError(f"expected nodes n×2 and triangles t×3, got shapes {nodes.shape} and {triangles.shape}")
        nodes, triangles = (
            nodes.T if nodes.shape[1] == 2 else nodes,
            triangles.T if triangles.shape[1] == 3 else triangles,
        )
        count = nodes.shape[1]
        if not np.isfinite(nodes).all():
            raise ValueError("a node has a coordinate that is not finite")
        triangles = triangles - (triangles.max() == count)
        if not np.isin(triangles, np.arange(count)).all():
            raise ValueError(f"triangles must hold node numbers from 0 to {count - 1}, or from 1 to {count}")
        if electrodes.size != count or not np.isin(electrodes, np.arange(count)).all():
            raise ValueError(f"electrodes must hold a whole number for each of the {count} nodes, 0 for no electrode")
        mesh = MeshTri(np.ascontiguousarray(nodes), np.ascontiguousarray(triangles, dtype=np.int32))
        return Tank(mesh, [np.flatnonzero(electrodes == number + 1) for number in range(int(electrodes.max()))])
