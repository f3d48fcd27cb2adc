"""`torchlmk ct` on measured scans."""

from __future__ import annotations

import argparse
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from torchlmk.cli.flags import finite, integer, number
from torchlmk.cli.output import check_names, check_result, prepare_folder, save_figure, source_of

if TYPE_CHECKING:
    import numpy as np

    from torchlmk.problems.ct import Reconstruction, Scan

FLAGS = (
    "prior",
    "arc",
    "every",
    "truth",
    "slice",
    "bin",
    "max_seconds",
    "span",
    "angles",
    "axis",
    "cell_width",
    "source_distance",
    "detector_distance",
)
#: Above this multiple of the noise, the model does not explain the scan.
DOUBTFUL_MISFIT = 3.0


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
    add("--slice", type=integer(0), metavar="K", help="of a file with several, from 0 (the detector's middle row)")
    add("--bin", type=integer(1), metavar="K", help="cells to one pixel of the solve (as few as are quick)")
    add("--max-seconds", type=number(), metavar="S", help="for each scan (45)")
    add("--force", action="store_true", help="replace the result of another input")

    add = parser.add_argument_group("geometry", "Needed for a plain sinogram; overrides that of a file.").add_argument
    add("--span", type=finite, metavar="DEGREES", help="the views are spread evenly over this, without its end")
    add("--angles", type=Path, metavar="FILE", help="or each view's angle, in degrees")
    add("--axis", type=finite, metavar="CELL", help="of rotation on the detector, from 0 (found from the data)")
    add("--cell-width", type=number(), metavar="WIDTH", help="in any unit (1)")
    add("--source-distance", type=number(), metavar="D", help="from the source to the axis, for a fan beam")
    add("--detector-distance", type=number(), metavar="D", help="from the source to the detector, for a fan beam")


def _read(arguments: argparse.Namespace, path: Path) -> Scan:
    from torchlmk.problems.ct import read_scan
    from torchlmk.problems.files import Archive, blaming

    angles = None
    if arguments.angles is not None:
        archive = Archive(arguments.angles)
        angles = archive.load(archive.main(["angles", "theta"], "angles"))
    geometry = {key: getattr(arguments, key) for key in ("axis", "cell_width", "source_distance", "detector_distance")}
    scan = read_scan(path, slice=arguments.slice, angles=angles, span=arguments.span, **geometry)
    with blaming(path):
        scan = scan.with_axis(required=False)
        return (
            (scan.arc(*arguments.arc) if arguments.arc else scan).views(slice(None, None, arguments.every)).with_axis()
        )


def _save(folder: Path, name: str, source: dict, result: Reconstruction, truth: np.ndarray | None, title: str) -> None:
    import numpy as np

    from torchlmk.plots.ct import reconstruction_figure

    entries = source | {
        key: getattr(result, key) for key in ("attenuation", "hardening", "noise_std", "misfit", "binning")
    }
    entries |= {"axis": result.geometry.axis, "pixel": result.geometry.pixel, "status": result.status.value}
    entries |= {} if result.segmentation is None else {"segmentation": result.segmentation}
    np.savez_compressed(folder / f"{name}.npz", format_version=1, **entries)
    figure = reconstruction_figure(result.attenuation, result.segmentation, result.geometry.pixel, title, truth)
    save_figure(figure, folder / f"{name}.png", 90)


def run(arguments: argparse.Namespace) -> None:
    paths, prior = arguments.scans, arguments.prior or ("phases" if arguments.truth else "tv")
    if arguments.truth and len(arguments.truth) != len(paths):
        raise ValueError(f"--truth needs a file for each of {len(paths)} SCAN, got {len(arguments.truth)}")
    if arguments.truth and prior != "phases":
        raise ValueError("--truth scores a segmentation, which needs --prior phases")
    if arguments.span is not None and arguments.angles is not None:
        raise ValueError("give --span or --angles, not both")
    check_names(paths, arguments.out, "SCAN")
    from torchlmk.problems.ct import read_truth, reconstruct, score

    scans, sources = [_read(arguments, path) for path in paths], [source_of(path) for path in paths]
    truths = [read_truth(path) for path in arguments.truth] if arguments.truth else [None] * len(paths)
    for path, scan, source, truth in zip(paths, scans, sources, truths, strict=True):
        check_result(
            arguments.out, path.stem, source, [*paths, *(arguments.truth or ()), arguments.angles], arguments.force
        )
        if truth is not None and len(truth) != (size := scan.size or scan.geometry.cells):
            raise ValueError(f"the truth for {path} is {len(truth)} pixels wide, and its image {size}")
    prepare_folder(arguments.out)
    scores, limit = [], {"max_seconds": arguments.max_seconds} if arguments.max_seconds else {}
    for path, scan, source, truth in zip(paths, scans, sources, truths, strict=True):
        result, title = (
            reconstruct(scan, prior, binning=arguments.bin, **limit),
            f"{path.stem}, {len(scan.sinogram)} views",
        )
        line = f"{result.status.value} in {result.seconds:.0f} s, axis {result.geometry.axis:.2f}"
        line += f", noise {result.noise_std:.2g}, misfit {result.misfit:.2f}" + ", round" * result.is_disc
        if truth is not None and result.segmentation is not None:
            scores.append(score(truth, result.segmentation))
            line, title = f"{line}, score {scores[-1]:.3f}", f"{title}, score {scores[-1]:.3f}"
        _save(arguments.out, path.stem, source, result, truth, title)
        print(f"{path.stem}: {line}", flush=True)
        if result.misfit > DOUBTFUL_MISFIT:
            print(f"warning: the image does not explain {path.stem}; check the geometry and the prior", file=sys.stderr)
    if len(scores) > 1:
        print(f"mean score {math.fsum(scores) / len(scores):.3f}, sum {math.fsum(scores):.3f}")
    print(f"the .npz and .png files are in {arguments.out}")
