"""Run the races and the measurements of overhead, and write their tables into docs/performance.md."""

import argparse
import re
from pathlib import Path

import batches
import gradients
import inverse_entrants
import inverse_problems
import limits
import network_tasks
import networks
import poisson
import race
import simulator_races
import simulators
import torch
import whole_call
from threadpoolctl import threadpool_limits

PAGE = Path(__file__).parents[2] / "docs" / "performance.md"
INVERSE = {
    "ct": inverse_problems.computed_tomography,
    "eit": inverse_problems.impedance_tomography,
    "doping": inverse_problems.doping_densities,
}
TABLES = {
    "whole_call": whole_call.table,
    "simulators": simulator_races.table,
    "quiet": lambda: simulator_races.table(simulators.QUIET),
    "batches": batches.table,
    "single": batches.single,
    "gradients": gradients.table,
    "limits": limits.table,
}
SECTIONS = [*INVERSE, *network_tasks.TASKS, "poisson", *TABLES]


def section(name, seeds, repeats):
    if name in TABLES:
        return TABLES[name]()
    if name == "poisson":
        return poisson.table(seeds)
    limit, outcomes = 3 if name in INVERSE else 10, []
    for seed in range(seeds):
        problem = INVERSE[name](seed) if name in INVERSE else network_tasks.Task(name, seed)
        entrants = (inverse_entrants if name in INVERSE else networks).entrants(problem)
        outcomes.append(race.race(entrants, problem.measure, limit, repeats))
    return race.table(entrants, outcomes, limit, "Relative error" if name in INVERSE else "Mean squared error")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--no-write", action="store_true", help="print the tables, and leave the page alone")
    arguments = parser.parse_args()
    threads = torch.get_num_threads()
    # NumPy's pool would fight torch's for the cores, which slows the NumPy-based peers most.
    threadpool_limits(1, "blas")
    torch.set_num_threads(threads)
    # The first optimizer of a process spends seconds on imports.
    torch.optim.SGD([torch.zeros(1)])
    for name in arguments.only:
        text = section(name, arguments.seeds, arguments.repeats)
        print(f"\n{name} (torch {torch.__version__}, {threads} threads)\n{text}", flush=True)
        if not arguments.no_write:
            marked = f"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
            PAGE.write_text(re.sub(marked, f"\n{text}\n\n", PAGE.read_text("utf-8"), count=1, flags=re.DOTALL), "utf-8")


if __name__ == "__main__":
    main()
