"""The error rates of the topics' evidence and of their markers, from simulated counts through a fit with balanced weights.

Without arguments it simulates negative binomial counts. A file in FILES has the true proportions in obsm["truth"], and the
true frequencies in varm["truth"].
"""

import argparse
import contextlib
import tempfile
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from measure import run
from scipy.optimize import linear_sum_assignment

CELLS, GENES, CHANGED, TOPICS = 1200, 2000, 600, 4
SEEDS = 3


def simulate(concentration: float, dispersion: float, spread: float, seed: int) -> anndata.AnnData:
    """The topics differ in the first genes, by log2 fold changes of this `spread`. The other genes have equal rates."""
    rng = np.random.default_rng(seed)
    shares = rng.dirichlet([concentration] * TOPICS, CELLS)
    topics = rng.lognormal(0, 1.5, (GENES, 1)) * np.ones(TOPICS)
    total = topics[:CHANGED].sum(0)
    topics[:CHANGED] *= 2 ** rng.normal(0, spread, (CHANGED, TOPICS))
    topics[:CHANGED] *= total / topics[:CHANGED].sum(0)
    topics /= topics.sum(0)
    means = rng.lognormal(np.log(2500), 0.5, (CELLS, 1)) * shares @ topics.T
    counts = rng.poisson(means * rng.gamma(1 / dispersion, dispersion, means.shape) if dispersion else means)
    return anndata.AnnData(counts, obsm={"truth": shares}, varm={"truth": topics})


def analyse(data: anndata.AnnData, k: int, *flags: str) -> tuple[pd.DataFrame, pd.Series]:
    """The markers and the evidence of a fit."""
    data.write_h5ad("x.h5ad")
    run("fit", "x.h5ad", "-k", k, "-o", "run", "--force", *flags)
    run("describe", "run", "-o", "topics.parquet", "--force")
    return pd.read_parquet("run/markers.parquet"), pd.read_parquet("topics.parquet").set_index("topic").evidence


def tally(data: anndata.AnnData, surplus: int, *flags: str) -> dict[str, int]:
    """A call is wrong if the true change is zero or has the other sign, or if its topic is matched with no true one."""
    shares, topics = data.obsm["truth"], data.varm["truth"]
    k = shares.shape[1]
    found, evidence = analyse(data, k + surplus, *flags)
    fitted = pd.read_parquet("run/L.parquet")[evidence.index]
    # Of two twins, the one with evidence is matched.
    likeness = np.corrcoef(fitted.T, shares.T)[:-k, -k:] + (evidence >= 5).to_numpy()[:, None]
    rows, columns = linear_sum_assignment(likeness, maximize=True)
    true_topic = found.topic.map(pd.Series(columns, evidence.index[rows])).fillna(-1).astype(int).to_numpy()
    gene = data.var_names.get_indexer(found.feature)
    gaps = np.log2(topics[gene, true_topic][:, None] / topics[gene]).round(9)
    gaps[np.arange(len(gaps)), true_topic] = np.inf
    closest = gaps[np.arange(len(gaps)), np.abs(gaps).argmin(1)]
    overall = np.log2(topics[gene, true_topic] / (topics @ shares.mean(0))[gene]).round(9)
    counts = {
        "real without": (evidence.iloc[rows] < 5).sum(),
        "surplus with": (evidence >= 5).sum() - (evidence.iloc[rows] >= 5).sum(),
    }
    tests = {"lfsr": (found.lfc_shrunk, closest), "lfsr_null": (found.lfc_null_shrunk, overall)}
    for name, (estimate, truth) in (tests | {"fdr_null": (found.lfc_null, overall)}).items():
        is_wrong = (np.sign(estimate) != np.sign(truth)) | (true_topic < 0)
        counts |= {name: (found[name] < 0.05).sum(), f"{name} wrong": (is_wrong & (found[name] < 0.05)).sum()}
    return counts


def show(title: str, tallies: list[dict[str, int]]) -> None:
    sums = pd.DataFrame(tallies).sum()
    calls = "; ".join(
        f"{name} {sums[name] / len(tallies):.0f} calls, {sums[f'{name} wrong'] / max(sums[name], 1):.1%} wrong"
        for name in ["lfsr", "lfsr_null", "fdr_null"]
    )
    print(f"{title}: {sums['real without']} real topics without evidence, {sums['surplus with']} surplus with; {calls}")


def simulated(*flags: str) -> None:
    for name, concentration in {"kinds": 0.01, "mixed": 0.2}.items():
        for dispersion in [0, 0.5, 2]:
            for surplus in [0, 2]:
                datasets = (simulate(concentration, dispersion, 1.5, seed) for seed in range(SEEDS))
                show(
                    f"{name}, dispersion {dispersion}, {surplus} surplus",
                    [tally(own, surplus, *flags) for own in datasets],
                )
    noise = pd.concat(
        analyse(simulate(1, dispersion, 0, seed), k, *flags)[1]
        for dispersion in [0, 0.5, 2]
        for k in [2, 5, 10]
        for seed in range(SEEDS)
    )
    print(
        f"no structure: {(noise >= 5).sum()} of {len(noise)} topics have evidence; the highest z is {noise.max():.1f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="*")
    parser.add_argument("--plain", action="store_true", help="fit without weights")
    args = parser.parse_args()
    flags = [] if args.plain else ["--weights", "balanced"]
    datasets = [anndata.read_h5ad(path) for path in args.files]
    with tempfile.TemporaryDirectory(dir=".") as scratch, contextlib.chdir(scratch):
        if not datasets:
            simulated(*flags)
        for surplus in [0, 2] if datasets else []:
            show(f"{surplus} surplus", [tally(own, surplus, *flags) for own in datasets])


if __name__ == "__main__":
    main()
