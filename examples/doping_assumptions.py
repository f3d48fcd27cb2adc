"""How far the doping problem is from the paper's assumptions, in balls of growing radius around the initial guess."""

from torchlmk.diagnostics import choose_parameters, estimate_constants
from torchlmk.problems.doping import make_experiment


def main(resolution=32, samples=12):
    case = make_experiment(resolution=resolution)
    weights = case.device.weights
    distance = float((weights @ (case.truth - case.initial) ** 2).sqrt())
    print(
        f"The solution is {distance:.2f} from the initial guess, so the theory needs a radius of {2 * distance:.2f}.\n"
    )
    print("| Radius | C at least | η at least | Median ratio | With τ = 2 |\n|---|---|---|---|---|")
    found = []
    for radius in (0.01, 0.1, 1.0, 2 * distance):
        constants = estimate_constants(
            case.models, case.initial, radius, samples=samples, metric=weights, bounds=case.bounds
        )
        choice = choose_parameters(constants.C, constants.eta, tau=2)
        verdict = choice.broken[0].split(":")[0] if choice.broken else f"α = {choice.alpha:.2g} meets the conditions"
        print(f"| {radius:.3g} | {constants.C:.2f} | {constants.eta:.3g} | {constants.median_eta:.2g} | {verdict} |")
        found.append(constants)
    return found


if __name__ == "__main__":
    main()
