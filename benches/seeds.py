"""The default route over several seeds: where each ends, how long it takes, and how well its stability figures
predict which topics the other seeds find too."""

import argparse
import json
import statistics
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import PROGRAM, run
from scipy.optimize import linear_sum_assignment


def survival(folder: Path, others: list[Path]) -> list[float]:
    """For each topic, the share of the other runs with a topic whose memberships correlate with it above 0.95."""
    own, *rest = (pd.read_parquet(path / "L.parquet").iloc[:, 1:].to_numpy() for path in [folder, *others])
    k = own.shape[1]
    correlations = [np.nan_to_num(np.corrcoef(own.T, other.T)[:k, k:]) for other in rest]
    return list(np.mean([matrix[linear_sum_assignment(-matrix)] > 0.95 for matrix in correlations], axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", type=Path)
    parser.add_argument("-k", type=int, required=True)
    parser.add_argument("--best", type=float, required=True, help="the best log-likelihood known")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--baseline", help="another release's program, to run each seed beside this one's")
    args, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory(dir=".") as scratch:

        def fit(name: str, seed: int, program: str) -> tuple[Path, float, list[float]]:
            folder = Path(scratch, name)
            cost = run("fit", args.store, "-k", args.k, "-o", folder, "--seed", seed, *flags, program=program)
            summary = json.loads((folder / "summary.json").read_text())
            margin = (summary["loglik"] - args.best) / summary["data"]["cells"]
            print(
                f"{name}: {summary['loglik']:.0f}, {margin:+.3f} per cell, {summary['iterations']} iterations", end=""
            )
            print(f", {cost.processor_seconds:.2f} s of processor time", end="")
            print(f", {cost}, {1 - summary['seconds'] / cost.seconds:.1%} of it outside the fit", flush=True)
            return folder, cost.processor_seconds, summary.get("topic_stability", [])

        fits = []
        baseline_seconds = []
        for seed in range(1, args.seeds + 1):
            fits.append(fit(f"seed {seed}", seed, PROGRAM))
            if args.baseline:
                baseline_seconds.append(fit(f"baseline's seed {seed}", seed, args.baseline)[1])
        if args.baseline:
            ratio = statistics.median(baseline_seconds) / statistics.median(seconds for _, seconds, _ in fits)
            print(f"the median seed is {ratio:.2f} times as fast as the baseline's")
        if len(fits) > 1:
            stability = np.concatenate([stability for _, _, stability in fits])
            found = np.concatenate([survival(own[0], [other[0] for other in fits if other != own]) for own in fits])
            for name, chosen in [("at least 0.9", stability >= 0.9), ("below 0.9", stability < 0.9)]:
                if chosen.any():
                    print(f"{chosen.sum()} topics of stability {name}: {found[chosen].mean():.0%} survive another seed")


if __name__ == "__main__":
    main()
