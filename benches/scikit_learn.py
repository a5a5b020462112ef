"""topicstream beside scikit-learn's Kullback-Leibler NMF and MiniBatchNMF, all scored by one likelihood."""

import argparse
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scipy.sparse
from convert import load
from measure import history, run, time_to_reach
from scipy.special import gammaln
from sklearn.decomposition import NMF, MiniBatchNMF

Curve = list[tuple[float, float]]


def loglik(counts: scipy.sparse.coo_matrix, h: Any, w: Any) -> float:
    rates = np.einsum("ik,ik->i", h[counts.row], w[counts.col]) + 1e-15
    return float(counts.data @ np.log(rates) - h.sum(0) @ w.sum(0) - gammaln(counts.data + 1).sum())


def rival(method: Any, counts: scipy.sparse.csr_matrix, k: int, limits: list[int]) -> Curve:
    """A fit with default settings for each limit on the iterations, until one stops by itself."""
    curve = []
    for limit in limits:
        solver = {"solver": "mu"} if method is NMF else {}
        model = method(k, beta_loss="kullback-leibler", max_iter=limit, random_state=1, **solver)
        began = time.perf_counter()
        h = model.fit_transform(counts)
        curve.append((time.perf_counter() - began, loglik(counts.tocoo(), h, model.components_.T)))
        if model.n_iter_ < limit:
            break
    return curve


def plot(curves: dict[str, Curve], title: str, path: Path) -> None:
    best = max(value for curve in curves.values() for _, value in curve)
    _, axes = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
    for name, curve in curves.items():
        axes.loglog([point[0] for point in curve], [best - point[1] + 1 for point in curve], ".-", label=name)
    axes.set(xlabel="seconds", ylabel="distance from the best log-likelihood + 1", title=title)
    axes.legend()
    plt.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input", type=Path, help="a 10x v3 HDF5 file")
    parser.add_argument("-k", type=int, required=True)
    parser.add_argument("--limits", type=int, nargs="+", default=[2, 20, 200], help="200 is scikit-learn's default")
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    counts = load(args.input).astype(float)
    with tempfile.TemporaryDirectory() as folder:
        fit = Path(folder, "run")
        run("fit", args.input, "-k", args.k, "-o", fit, "--threads", 2, "--feature-type", "all")
        h, w = (pd.read_parquet(fit / f"{name}.parquet").iloc[:, 1:].to_numpy() for name in "HW")
        curves = {"topicstream": history(fit)}
    seconds, reported = curves["topicstream"][-1]
    print(f"topicstream: {loglik(counts.tocoo(), h, w):.1f} (it reports {reported:.1f}) in {seconds:.2f} s")
    for method in [NMF, MiniBatchNMF]:
        curves[method.__name__] = rival(method, counts, args.k, args.limits)
        seconds, final = curves[method.__name__][-1]
        reached = time_to_reach(curves["topicstream"], final)
        print(
            f"{method.__name__}: {final:.1f} in {seconds:.1f} s; topicstream passes that in {reached:.2f} s", end=", "
        )
        print(f"{seconds / reached:.0f} times sooner")
    if args.plot:
        plot(curves, f"{args.input.stem}, K = {args.k}", args.plot)


if __name__ == "__main__":
    main()
