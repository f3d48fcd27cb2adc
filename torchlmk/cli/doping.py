"""Run the paper's inverse doping experiment, l-LMK beside l-LK, and once more knowing the two materials."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from torchlmk.cli.flags import integer, number
from torchlmk.cli.output import DOPING, check_outputs, prepare_folder, save_figure, save_summary

if TYPE_CHECKING:
    from torchlmk import Result
    from torchlmk.problems.doping import Experiment

NAMES = {"lmk": "l-LMK", "lk": "l-LK", "phases": "Phases"}
FIGURES = "true_gamma", "source", "initial_guess", "errors", "active_steps", "doping_profile", "overview"
SETTINGS = ("noise", "seed", "resolution", "measurement", "alpha", "tau", "cg_steps", "lk_step", "max_cycles")


def _alpha(text: str) -> float | str:
    try:
        return text if text in ("auto", "hanke") else number()(text)
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(f"expected a number above 0, hanke or auto, got {text!r}") from None


def _methods(text: str) -> list[str]:
    methods = text.split(",")
    if not set(methods) <= set(NAMES):
        raise argparse.ArgumentTypeError(f"expected some of lmk, lk and phases, got {text!r}")
    return methods


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--noise", type=number(inclusive=True), default=0.05, help="relative error of each measurement (%(default)s)")
    add("--seed", type=integer(0), default=0, help="seed of the noise (%(default)s)")
    add("--resolution", type=integer(2, 1024), default=32, metavar="R", help="invert on 2·R² triangles (%(default)s)")
    add(
        "--measurement",
        choices=["current", "density"],
        default="current",
        help="the total current of each contact, or its density along the top (%(default)s)",
    )
    add("--methods", type=_methods, nargs="+", default=[list(NAMES)], metavar="METHOD", help="lmk, lk, phases (all)")
    add("--alpha", type=_alpha, default="auto", help="α of l-LMK: a number, hanke or auto (%(default)s)")
    add("--cg-steps", type=integer(1), default=3, help="CG steps in one step of l-LMK (%(default)s)")
    add("--lk-step", type=number(), default=1.0, help="step size of l-LK (%(default)s, as in the paper)")
    add("--tau", type=number(1), default=2.0, help="a step is loped below τ times the noise level (%(default)s)")
    add("--max-cycles", type=integer(1), default=1000, help="give up after so many cycles (%(default)s)")
    add("--out", type=Path, default=Path("results/doping"), metavar="DIR", help="where to write (%(default)s)")


def run(arguments: argparse.Namespace) -> None:
    prepare_folder(arguments.out)
    check_outputs(DOPING, arguments.out / "summary.json", [arguments.out / f"{name}.png" for name in FIGURES])
    from torchlmk.priors import Phases
    from torchlmk.problems.doping import make_experiment

    experiment = make_experiment(
        seed=arguments.seed, noise=arguments.noise, resolution=arguments.resolution, measurement=arguments.measurement
    )
    options = {"lmk": {"alpha": arguments.alpha, "cg_steps": arguments.cg_steps}, "lk": {"lr": arguments.lk_step}}
    options["phases"] = {"prior": Phases([1, 9], mesh=experiment.device.mesh), "cg_steps": None}
    results, rows = {}, {}
    for method in dict.fromkeys(method for group in arguments.methods for method in group):
        kind = "lmk" if method == "phases" else method
        result = experiment.solve(kind, tau=arguments.tau, max_cycles=arguments.max_cycles, **options[method])
        results[NAMES[method]] = result
        rows[method] = {
            "seconds": result.seconds,
            "status": result.status.value,
            "message": result.message,
            "cycles": result.cycles,
            "active_steps": list(result.active_steps),
            "initial_error": experiment.error(experiment.initial),
            "final_error": experiment.error(result.x),
        }
    save_summary({name: getattr(arguments, name) for name in SETTINGS}, rows, arguments.out / "summary.json")
    _print_table(rows)
    _save_figures(experiment, results, arguments.out)
    if "phases" in rows:
        print("Phases is l-LMK with knowledge that the paper's runs lack: γ is 1 or 9, with a smooth border between.")
    print(f"Figures and summary.json are in {arguments.out}")


def _print_table(rows: dict[str, dict]) -> None:
    print("method  status      cycles  active steps  initial error  final error  seconds")
    for method, row in rows.items():
        print(
            f"{NAMES[method]:<8}{row['status']:<12}{row['cycles']:>6}{sum(row['active_steps']):>14}"
            f"{row['initial_error']:>15.3f}{row['final_error']:>13.3f}{row['seconds']:>9.2f}"
        )
    for method, row in rows.items():
        if row["active_steps"][-1:] != [0]:
            print(f"{NAMES[method]}: {row['message']}")


def _save_figures(experiment: Experiment, results: dict[str, Result], folder: Path) -> None:
    from torchlmk.plots import doping as plots

    device, truth, mesh = experiment.device, experiment.truth, experiment.device.mesh
    found = {name: result.x for name, result in results.items()}
    active_steps = {name: result.active_steps for name, result in results.items()}
    first, contact = next(iter(found)), len(device.voltages) // 2
    electrons, _ = device.concentrations(truth)
    profiles = {name: device.doping(gamma) for name, gamma in {"true": truth, **found}.items()}
    overview = {"True γ": truth, "Initial guess": experiment.initial, f"Found by {first}": found[first]}
    overview |= {"Knowing that γ is 1 or 9": found["Phases"]} if first != "Phases" and "Phases" in found else {}
    figures = {
        "true_gamma": plots.gamma_figure(mesh, truth, "True γ"),
        "source": plots.source_figure(mesh, device.voltages[contact], electrons[contact]),
        "initial_guess": plots.gamma_figure(mesh, experiment.initial, "Initial guess"),
        "errors": plots.error_figure(mesh, {name: gamma - truth for name, gamma in found.items()}),
        "active_steps": plots.active_steps_figure(active_steps),
        "doping_profile": plots.doping_figure(mesh, profiles),
        "overview": plots.overview_figure(mesh, overview, active_steps),
    }
    for name, figure in figures.items():
        save_figure(figure, folder / f"{name}.png", 90)
