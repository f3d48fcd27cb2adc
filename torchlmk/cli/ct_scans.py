"""`torchlmk ct` on measured scans."""

from __future__ import annotations

import argparse
import hashlib
import math
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchlmk import __version__
from torchlmk.cli.ct_report import entries_of, report
from torchlmk.cli.flags import add_labels, finite, index_or_range, integer, number
from torchlmk.cli.output import check_names, check_result, prepare_folder, save_result, source_of

if TYPE_CHECKING:
    from torchlmk.problems.ct import Scan
    from torchlmk.problems.ct.files import ScanFile

_MAX_SECONDS = 100.0
_SELECTING = "variable", "slice_axis", "slice", "arc", "every"
_GEOMETRY = "axis", "cell_width", "source_distance", "detector_distance"
FLAGS = "prior", "truth", "bin", "max_seconds", "labels", "span", "angles", "angle_unit", *_SELECTING, *_GEOMETRY


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("measured scans").add_argument
    add(
        "scans",
        nargs="*",
        type=Path,
        metavar="SCAN",
        help=".mat, .h5, .npy, .npz, TIFF or CSV; with none, it simulates",
    )
    add(
        "--prior",
        choices=("tv", "phases", "smooth", "none"),
        help="phases is one material and air (tv; phases with --truth)",
    )
    add("--arc", nargs=2, type=finite, metavar=("START", "DEGREES"), help="keep only these views")
    add("--every", type=integer(1), metavar="N", help="keep only every Nth view")
    add("--truth", nargs="+", action="extend", type=Path, metavar="FILE", help="labels for each SCAN; prints the score")
    add("--slice", type=index_or_range, metavar="K|A:B", help="slice K, from 0; or the volume of slices A to B − 1")
    add("--bin", type=integer(1), metavar="K", help="cells to one pixel of the solve (1; for phases, as is quick)")
    add("--max-seconds", type=number(), metavar="S", help=f"for each slice ({_MAX_SECONDS:g})")
    add("--force", action="store_true", help="replace the result of another input")

    add = parser.add_argument_group("reading", "Needed only where a file can be read in two ways.").add_argument
    add("--variable", metavar="NAME", help="the sinogram in a .mat, .npz or .h5 file, as group/name or struct.field")
    add("--slice-axis", type=integer(0), metavar="K", help="of a plain stack: 0 for sinograms, 1 for projections")
    add("--angle-unit", choices=("degrees", "radians"), help="of --angles, --span or the file's angles")
    add_labels(add)

    add = parser.add_argument_group("geometry", "Needed for a plain sinogram; overrides that of a file.").add_argument
    add("--span", type=finite, metavar="DEGREES", help="the views are spread evenly over this, without its end")
    add("--angles", type=Path, metavar="FILE", help="or each view's angle")
    add("--axis", type=finite, metavar="CELL", help="of rotation on the detector, from 0 (found from the data)")
    add("--cell-width", type=number(), metavar="WIDTH", help="in any unit (1)")
    add("--source-distance", type=number(), metavar="D", help="from the source to the axis, for a fan beam")
    add("--detector-distance", type=number(), metavar="D", help="from the source to the detector, for a fan beam")


def run(arguments: argparse.Namespace) -> None:
    paths, prior = arguments.scans, arguments.prior or ("phases" if arguments.truth else "tv")
    is_volume = isinstance(arguments.slice, slice)
    if arguments.truth and len(arguments.truth) != len(paths):
        raise ValueError(f"--truth needs a file for each of {len(paths)} SCAN, got {len(arguments.truth)}")
    if arguments.truth and (prior != "phases" or is_volume):
        raise ValueError("--truth scores the segmentation of one slice, which needs --prior phases and no --slice A:B")
    if arguments.span is not None and arguments.angles is not None:
        raise ValueError("give --span or --angles, not both")
    check_names(paths, arguments.out, "SCAN")
    options = {"prior": prior, "binning": arguments.bin, "max_seconds": arguments.max_seconds or _MAX_SECONDS}
    (_volumes if is_volume else _slices)(arguments, options)
    print(f"the .npz and .png files are in {arguments.out}")


def _slices(arguments: argparse.Namespace, options: dict[str, Any]) -> None:
    from torchlmk.plots.ct import reconstruction_figure
    from torchlmk.problems.ct import read_truth, reconstruct, score

    paths = arguments.scans
    scans = [_selected(arguments, path, _open(arguments, path).scan(arguments.slice)) for path in paths]
    truths = [read_truth(path) for path in arguments.truth] if arguments.truth else [None] * len(paths)
    for path, scan, truth in zip(paths, scans, truths, strict=True):
        if truth is not None and len(truth) != scan.side:
            raise ValueError(f"the truth for {path} is {len(truth)} pixels wide, and its image {scan.side}")
    sources, scores = _prepare(arguments, [path.stem for path in paths]), []
    for path, scan, source, truth in zip(paths, scans, sources, truths, strict=True):
        result, ending = reconstruct(scan, **options), ""
        if truth is not None and result.segmentation is not None:
            scores.append(score(truth, result.segmentation))
            ending = f", score {scores[-1]:.3f}"
        title = f"{path.stem}, {len(scan.sinogram)} views" + f", binned by {result.binning}" * (result.binning > 1)
        figure = reconstruction_figure(
            result.attenuation, result.segmentation, result.geometry.pixel, title + ending, truth
        )
        save_result(arguments.out, path.stem, source, entries_of(result), figure)
        report(path.stem, result, ending)
    if len(scores) > 1:
        print(f"mean score {math.fsum(scores) / len(scores):.3f}, sum {math.fsum(scores):.3f}")


def _volumes(arguments: argparse.Namespace, options: dict[str, Any]) -> None:
    from torchlmk.cli.ct_volume import Volume

    volumes = [
        Volume(_open(arguments, path), arguments.slice, partial(_selected, arguments, path)) for path in arguments.scans
    ]
    settings = {flag: getattr(arguments, flag) for flag in FLAGS if flag not in ("slice", "max_seconds")}
    angles = source_of(arguments.angles)["source_sha256"]
    settings |= {"prior": options["prior"], "angles": angles, "version": __version__}
    for volume, source in zip(volumes, _prepare(arguments, [volume.name for volume in volumes]), strict=True):
        digest = hashlib.sha256(f"{settings}{source['source_sha256']}".encode()).hexdigest()
        volume.run(arguments.out, source, digest, options, arguments.force)


def _open(arguments: argparse.Namespace, path: Path) -> ScanFile:
    from torchlmk.problems.ct.files import ScanFile, read_angles

    given = {key: getattr(arguments, key) for key in ("span", "angle_unit", "variable", "slice_axis", "labels")}
    if arguments.angles is not None:
        given |= {"angles": read_angles(arguments.angles, arguments.angle_unit), "angle_unit": "degrees"}
    file = ScanFile(path, **given, **{key: getattr(arguments, key) for key in _GEOMETRY})
    if file.note:
        print(f"{path.stem}: {file.note}")
    return file


def _selected(arguments: argparse.Namespace, path: Path, scan: Scan) -> Scan:
    """With the views that the flags keep, and the axis that all of them show."""
    from torchlmk.problems.files import blaming

    with blaming(path):
        scan = scan.with_axis(required=False)
        scan = scan.arc(*arguments.arc) if arguments.arc else scan
        return scan.views(slice(None, None, arguments.every)).with_axis()


def _prepare(arguments: argparse.Namespace, names: list[str]) -> list[dict[str, str]]:
    """The sources of the results of these `names`, once all of them may be written."""
    selection = {flag: getattr(arguments, flag) for flag in _SELECTING}
    selection["arc"] = arguments.arc and " ".join(f"{angle:g}" for angle in arguments.arc)
    if isinstance(arguments.slice, slice):
        del selection["slice"]  # A volume's name has its slices.
    sources = [source_of(path, **selection) for path in arguments.scans]
    inputs = [*arguments.scans, *(arguments.truth or ()), arguments.angles]
    for name, source in zip(names, sources, strict=True):
        check_result(arguments.out, name, source, inputs, arguments.force)
    prepare_folder(arguments.out)
    return sources
