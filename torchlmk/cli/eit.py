"""Find inclusions in a water tank by impedance tomography, from measured files or a simulation."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from torchlmk.cli.flags import add_labels, first_given, integer, number
from torchlmk.cli.output import check_names, check_result, prepare_folder, save_result, source_of, warn

if TYPE_CHECKING:
    import numpy as np

    from torchlmk.problems.eit import Measurement, Reconstruction, Tank
    from torchlmk.problems.eit.layouts import Disc

FILE_FLAGS = (
    "reference",
    "truth",
    "voltages",
    "reference_voltages",
    "currents",
    "patterns",
    "voltage_rows",
    "frame",
    "adjacent",
    "labels",
)
DISC_FLAGS = ("radius", "electrode_width", "first_angle", "clockwise")
# Above this share of the reference unexplained, the geometry is in doubt. The public tanks leave about 1%.
DOUBTFUL_REFERENCE = 0.05
# Data that water explains this many times better than it does the reference are probably the reference.
SWAPPED = 1.3


class Target(NamedTuple):
    name: str
    data: Measurement
    truth: np.ndarray | None
    source: dict[str, str]


def _frame(text: str) -> int | str:
    return text if text == "mean" else integer(1)(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", nargs="*", type=Path, metavar="DATA", help=".mat, .npz, .npy or CSV; with none, a tank is simulated")
    add("--reference", type=Path, metavar="REF", help="the same measurement with water only")
    add("--out", type=Path, default=Path("results/eit"), metavar="DIR", help="where to write (%(default)s)")
    add("--level", type=integer(1, 7), default=1, metavar="L", help="remove data as the challenge does at level 1 to 7")
    add("--truth", nargs="+", action="extend", type=Path, metavar="FILE", help="labels for each DATA; prints the score")
    add("--seed", type=integer(0), default=0, help="seed of the simulated tank (%(default)s)")
    add("--frame", type=_frame, metavar="K", help="of a file with several: its number, from 1, or mean")
    add("--adjacent", action="store_true", default=None, help="without patterns, neighbours drive and measure in turn")
    add_labels(add)
    add("--force", action="store_true", help="replace the result of another input")

    add = parser.add_argument_group("another tank", "The KTC2023 and KIT4 tanks are recognized.").add_argument
    add("--electrodes", type=integer(4, 64), metavar="N", help="how many (as in the files; 32 in a simulation)")
    add("--radius", type=number(), help="of the tank, in any unit (1)")
    add("--electrode-width", type=number(), metavar="WIDTH", help="in the unit of the radius (half of the wall in all)")
    add("--first-angle", type=float, metavar="DEGREES", help="of electrode 1, counter-clockwise from the right (90)")
    add("--clockwise", action=argparse.BooleanOptionalAction, help="the direction of the numbering (counter-clockwise)")
    add("--mesh", type=Path, metavar="FILE", help="Gmsh with named electrodes; or nodes, triangles and electrodes")

    add = parser.add_argument_group("other variable names", "Letter case does not matter.").add_argument
    add("--voltages", metavar="NAME", help="the voltages (Uel, Uelref or voltages)")
    add("--reference-voltages", metavar="NAME", help="the voltages in REF, if their name differs")
    add("--currents", metavar="NAME", help="the current patterns (Inj, Injref, CurrentPattern or currents)")
    add("--patterns", metavar="NAME", help="the measurement patterns (Mpat, MeasPattern or patterns)")
    add("--voltage-rows", choices=("currents", "measurements"), help="what the rows of a square voltage matrix are")


def _check_flags(arguments: argparse.Namespace) -> None:
    if not arguments.data and (flag := first_given(arguments, FILE_FLAGS)):
        raise ValueError(f"{flag} needs DATA files; put them before the flags")
    if arguments.data and arguments.reference is None:
        raise ValueError("DATA needs --reference, the same measurement with water only")
    if arguments.truth and len(arguments.truth) != len(arguments.data):
        raise ValueError(f"--truth needs a file for each of {len(arguments.data)} DATA, got {len(arguments.truth)}")
    if arguments.mesh and (flag := first_given(arguments, DISC_FLAGS)):
        raise ValueError(f"{flag} describes a disc, and cannot be combined with --mesh")
    check_names(arguments.data, arguments.out, "DATA")


def _tank(arguments: argparse.Namespace, disc: Disc) -> tuple[Tank, str]:
    """The tank that the flags make of `disc`, and its description."""
    from torchlmk.problems.eit import read_tank

    if arguments.mesh:
        tank = read_tank(arguments.mesh)
        return tank, f"{arguments.mesh}, {tank.num_electrodes} electrodes, {tank.mesh.p.shape[1]} nodes"
    if first_given(arguments, DISC_FLAGS):
        radius = arguments.radius or disc.radius
        disc = disc._replace(
            name="disc",
            radius=radius,
            width=arguments.electrode_width or disc.width * radius / disc.radius,
            first_angle=disc.first_angle if arguments.first_angle is None else arguments.first_angle,
            clockwise=disc.clockwise if arguments.clockwise is None else arguments.clockwise,
        )
    return disc.tank(), (
        f"{disc.name}, radius {disc.radius:g}, {disc.num_electrodes} electrodes of width {disc.width:.3g}, "
        f"numbered {'' if disc.clockwise else 'counter-'}clockwise from {disc.first_angle:g} degrees"
    )


def _read(arguments: argparse.Namespace, notes: list[str]) -> tuple[Measurement, list[Target]]:
    from torchlmk.problems.eit import at_level, read_measurement, read_truth
    from torchlmk.problems.files import blaming

    names: dict[str, Any] = {
        name: getattr(arguments, name) for name in ("currents", "patterns", "voltage_rows", "adjacent", "labels")
    } | {"note": notes.append}
    voltages = arguments.reference_voltages or arguments.voltages
    reference = read_measurement(arguments.reference, is_reference=True, voltages=voltages, **names)
    level = arguments.level if arguments.level > 1 else None
    selection, targets = {"frame": arguments.frame, "voltages": arguments.voltages, "level": level}, []
    for path, truth in zip(arguments.data, arguments.truth or [None] * len(arguments.data), strict=True):
        data = read_measurement(path, voltages=arguments.voltages, like=reference, frame=arguments.frame, **names)
        with blaming(path):
            data = at_level(data, arguments.level)
            data.check_reference(reference)
        labels = None if truth is None else read_truth(truth)
        targets.append(Target(path.stem, data, labels, source_of(path, **selection)))
    return reference, targets


def _save(folder: Path, tank: Tank, target: Target, result: Reconstruction, title: str) -> None:
    import numpy as np

    from torchlmk.plots.eit import plot_reconstruction

    entries = {key: getattr(result, key) for key in ("conductivity", "segmentation", "water", "cycles", "misfit")}
    entries |= {"inside": tank.inside, "status": result.status.value}
    figure = plot_reconstruction(
        np.where(tank.inside, result.conductivity / result.water, np.nan),
        result.segmentation,
        [tank.points[:, edges] for edges in tank.electrodes],
        np.abs(target.data.patterns) @ np.isfinite(target.data.voltages).any(axis=0) > 0,
        title=title,
        truth=target.truth,
    )
    save_result(folder, target.name, target.source, entries, figure)


def _doubt(tank: Tank, target: Target, reference: Measurement, result: Reconstruction) -> str | None:
    from torchlmk.problems.eit.reconstruction import water_misfit

    if SWAPPED * water_misfit(tank, target.data, reference) < result.reference_misfit:
        return f"{target.name} is more like plain water than the reference is; are the two swapped?"
    if result.reference_misfit > DOUBTFUL_REFERENCE:
        return f"water in this tank misses the reference by {result.reference_misfit:.0%}; check the geometry"
    if result.status.value != "converged":
        return f"inclusions in water do not explain {target.name}; distrust its image"
    return None


def run(arguments: argparse.Namespace) -> None:
    _check_flags(arguments)
    from torchlmk.problems.eit import KTC2023, at_level, reconstruct, score, simulate
    from torchlmk.problems.eit.layouts import recognize, unit_disc
    from torchlmk.problems.files import blaming

    notes: list[str] = []
    if arguments.data:
        reference, targets = _read(arguments, notes)
        tank, description = _tank(arguments, recognize(arguments.reference, reference))
    else:
        tank, description = _tank(arguments, unit_disc(arguments.electrodes) if arguments.electrodes else KTC2023)
        simulation = simulate(tank, seed=arguments.seed)
        reference = simulation.reference
        targets = [Target("simulated", at_level(simulation.data, arguments.level), simulation.truth, source_of(None))]
    for source, count in (("--electrodes", arguments.electrodes), ("the reference", len(reference.currents))):
        if count not in (None, tank.num_electrodes):
            raise ValueError(f"the tank has {tank.num_electrodes} electrodes, but {source} says {count}")
    inputs = [*arguments.data, *(arguments.truth or ()), arguments.reference, arguments.mesh]
    for target in targets:
        check_result(arguments.out, target.name, target.source, inputs, arguments.force)
    prepare_folder(arguments.out)

    for text in notes:
        warn(text)
    print(f"tank: {description}")
    scores = []
    for target in targets:
        with blaming(target.name):
            result = reconstruct(tank, target.data, reference)
        line = (
            f"{result.status.value} after {result.cycles} cycles in {result.seconds:.1f} s, misfit {result.misfit:.2f}"
        )
        title = target.name + (f", level {arguments.level}" if arguments.level > 1 else "")
        if target.truth is not None:
            scores.append(score(target.truth, result.segmentation))
            line, title = f"{line}, score {scores[-1]:.3f}", f"{title}, score {scores[-1]:.3f}"
        _save(arguments.out, tank, target, result, title)
        print(f"{target.name}: {line}", flush=True)
        if (doubt := _doubt(tank, target, reference, result)) is not None:
            warn(doubt)
    if len(scores) > 1:
        print(f"mean score {math.fsum(scores) / len(scores):.3f}, sum {math.fsum(scores):.3f}")
    print(f"the .npz and .png files are in {arguments.out}")
