"""Reconstruct measured X-ray scans; or simulate one with beam hardening, beside filtered back-projection."""

import argparse
import math
from pathlib import Path

from torchlmk.atomic import replacing
from torchlmk.cli import ct_scans
from torchlmk.cli.flags import first_given, integer, number
from torchlmk.cli.output import SIMULATION, check_outputs, prepare_folder, save_figure, save_summary

SETTINGS = {"size": 128, "views": 180, "blocks": None, "photons": 1e6, "seed": 0, "tau": 1.5, "max_cycles": 100}
NAMES = {"fbp": "FBP", "fbp_corrected": "FBP, corrected", "lmk": "l-LMK"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, default=Path("results/ct"), metavar="DIR", help="where to write (%(default)s)"
    )
    ct_scans.add_arguments(parser)
    add = parser.add_argument_group("simulation").add_argument
    add("--image", type=Path, metavar="FILE", help="a picture to scan, bright where it is dense (a built-in phantom)")
    add("--size", type=integer(8, 4096), help="pixels along each side (128)")
    add("--views", type=integer(1, 10_000), help="views over 180° (180)")
    add("--blocks", type=integer(1), help="equations, each a block of interleaved views (one for ten views)")
    add("--photons", type=number(1, inclusive=True), help="count of a ray through air (1e6)")
    add("--seed", type=integer(0), help="seed of the noise (0)")
    add("--tau", type=number(1), help="a step is loped below τ times the noise level (1.5)")
    add("--max-cycles", type=integer(1), help="give up after so many cycles (100)")


def run(arguments: argparse.Namespace) -> None:
    if arguments.scans and (flag := first_given(arguments, ("image", *SETTINGS))):
        raise ValueError(f"{flag} belongs to a simulation, and cannot be combined with SCAN files")
    if arguments.scans:
        return ct_scans.run(arguments)
    if flag := first_given(arguments, ct_scans.FLAGS):
        raise ValueError(f"{flag} needs SCAN files; put them before the flags")
    vars(arguments).update({name: value for name, value in SETTINGS.items() if getattr(arguments, name) is None})
    outputs = [arguments.out / name for name in ("summary.json", "images.npz", "comparison.png")]
    check_outputs(SIMULATION, outputs[0], outputs[1:], [arguments.image], arguments.force)
    _simulate(arguments)


def _simulate(arguments: argparse.Namespace) -> None:
    import numpy as np

    from torchlmk.plots.ct import comparison_figure
    from torchlmk.problems.ct import make_experiment, read_image

    image = arguments.size if arguments.image is None else read_image(arguments.image, arguments.size)
    prepare_folder(arguments.out)
    arguments.blocks = arguments.blocks or math.ceil(arguments.views / 10)
    experiment = make_experiment(
        image, views=arguments.views, blocks=arguments.blocks, photons=arguments.photons, seed=arguments.seed
    )
    result = experiment.solve(tau=arguments.tau, max_cycles=arguments.max_cycles)
    images = {
        "fbp": experiment.scanner.filtered_backprojection(experiment.counts),
        "fbp_corrected": experiment.scanner.filtered_backprojection(experiment.counts, corrected=True),
        "lmk": result.x,
    }

    rows: dict[str, dict] = {}
    print(f"l-LMK, {result.cycles} cycles in {result.seconds:.1f} s: {result.message}")
    print("method          relative error  cupping")
    for method, found in images.items():
        error, cupping = experiment.error(found), experiment.cupping(found)
        known = math.isfinite(cupping)
        rows[method] = {"final_error": error, "cupping": cupping if known else None}
        print(f"{NAMES[method]:<16}{error:>14.3f}{f'{round(cupping, 3) + 0.0:.1%}' if known else '-':>9}")
    rows["lmk"].update(
        status=result.status.value, cycles=result.cycles, active_steps=list(result.active_steps), seconds=result.seconds
    )
    save_summary({name: getattr(arguments, name) for name in SETTINGS}, rows, arguments.out / "summary.json")
    arrays: dict = {name: found.numpy() for name, found in {"truth": experiment.truth, **images}.items()}
    with replacing(arguments.out / "images.npz") as file:
        np.savez(file, format_version=1, **arrays)
    figure = comparison_figure({"Truth": experiment.truth} | {NAMES[name]: found for name, found in images.items()})
    save_figure(figure, arguments.out / "comparison.png", 90)
    print(f"comparison.png, images.npz and summary.json are in {arguments.out}")
