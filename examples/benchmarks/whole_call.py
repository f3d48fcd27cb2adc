"""The whole default call against LBFGS, which the truth stops once it is within 3% of our error."""

import math
import statistics

import simulator_races
import simulators

from torchlmk import solve

CLOSE = 1.03
#: LBFGS is given up after this many times our passes, and then counts with those to its best iterate.
PATIENCE = 5


class Oracle(simulator_races.Meter):
    def __init__(self, task, limit, error):
        super().__init__(task, limit)
        self._error, self.best = error, simulator_races.Outcome(math.inf, math.inf, math.inf)

    def has_arrived(self, x):
        if (error := self._plain.error(x)) < self.best.error:
            self.best = self.so_far(x)
        return error <= self._error


def default_call(task, **options):
    meter = simulator_races.Meter(task, math.inf)
    options = {"noise_std": task.std, "bounds": task.bounds, "progress": False} | options
    result = solve(meter.task.models, task.data, task.start, **options)
    return simulator_races.Outcome(meter.passes, result.seconds, task.error(result.x))


def stopped_by_the_truth(task, limit, error):
    oracle = Oracle(task, limit, error)
    simulator_races.run(simulator_races.lbfgs, oracle)
    return oracle.best


def table(kinds=(*simulators.IMAGING, *simulators.COSTLY)):
    lines, ratios = ["| Problem | Passes: ours, LBFGS's | Ratio | Seconds | Error |", "|---" * 5 + "|"], []
    for held_out in (False, True):
        for kind in kinds:
            task = simulators.make(kind, held_out)
            own = default_call(task)
            peer = stopped_by_the_truth(task, PATIENCE * own.passes, CLOSE * own.error)
            ratios.append(own.passes / peer.passes)
            name, passes = kind.__name__ + ", second form" * held_out, f"{own.passes}, {peer.passes} | {ratios[-1]:.2f}"
            lines.append(
                f"| {name} | {passes} | {own.seconds:.2f}, {peer.seconds:.2f} | {own.error:.3g}, {peer.error:.3g} |"
            )
    return "\n".join([*lines, f"| Geometric mean | | {statistics.geometric_mean(ratios):.2f} | | |"])


if __name__ == "__main__":
    print(table())
