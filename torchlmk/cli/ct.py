"""Reconstruct a simulated CT scan with beam hardening, beside filtered back-projection."""

import argparse
import json
import math
from pathlib import Path

from torchlmk.cli.flags import integer, number
from torchlmk.cli.output import prepare_folder

SETTINGS = ("size", "views", "blocks", "photons", "seed", "tau", "max_cycles")
NAMES = {"fbp": "FBP", "fbp_corrected": "FBP, corrected", "lmk": "l-LMK"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--image", type=Path, metavar="FILE", help="a picture to scan, bright where it is dense (a built-in phantom)")
    add("--size", type=integer(8, 4096), default=128, help="pixels along each side (%(default)s)")
    add("--views", type=integer(1, 10_000), default=180, help="views over 180° (%(default)s)")
    add("--blocks", type=integer(1), help="equations, each a block of interleaved views (one for ten views)")
    add("--photons", type=number(1, inclusive=True), default=1e6, help="count of a ray through air (%(default)g)")
    add("--seed", type=integer(0), default=0, help="seed of the noise (%(default)s)")
    add("--tau", type=number(1), default=1.5, help="a step is loped below τ times the noise level (%(default)s)")
    add("--max-cycles", type=integer(1), default=100, help="give up after so many cycles (%(default)s)")
    add("--out", type=Path, default=Path("results/ct"), metavar="DIR", help="where to write (%(default)s)")


def run(arguments: argparse.Namespace) -> None:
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
        print(f"{NAMES[method]:<16}{error:>14.3f}{f'{cupping:.1%}' if known else '-':>9}")
    rows["lmk"].update(
        status=result.status.value, cycles=result.cycles, active_steps=list(result.active_steps), seconds=result.seconds
    )
    summary = {"format_version": 1, "settings": {name: getattr(arguments, name) for name in SETTINGS}, "methods": rows}
    (arguments.out / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")
    arrays: dict = {name: found.numpy() for name, found in {"truth": experiment.truth, **images}.items()}
    np.savez(arguments.out / "images.npz", format_version=1, **arrays)
    figure = comparison_figure({"Truth": experiment.truth} | {NAMES[name]: found for name, found in images.items()})
    figure.savefig(arguments.out / "comparison.png", dpi=90)
    print(f"comparison.png, images.npz and summary.json are in {arguments.out}")
