"""Cycles of the doping experiment with default options, over ten seeds, as the mesh is refined."""

from statistics import median

from torchlmk.problems.doping import make_experiment

if __name__ == "__main__":
    print("| Resolution | Median cycles | Range | Median error |\n|---|---|---|---|")
    for resolution in (16, 32, 64, 128):
        cases = [make_experiment(seed=seed, resolution=resolution) for seed in range(10)]
        results = [case.solve(cg_steps=None, progress=False) for case in cases]
        cycles = [result.cycles for result in results]
        error = median(case.error(result.x) for case, result in zip(cases, results, strict=True))
        print(f"| {resolution} | {median(cycles):g} | {min(cycles)} to {max(cycles)} | {error:.3f} |", flush=True)
