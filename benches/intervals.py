"""How often 90% intervals hold the true proportions, from simulated counts to result: for fitted cells, and for new ones.

Each topic is a share of one common profile, and a share of its own. Proportions are Dirichlet with the parameter α.
"""

import argparse
import itertools
import tempfile
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import scipy.sparse as sp
from measure import run
from scipy.optimize import linear_sum_assignment
from variational import numbers


def coverage(path: Path, truth: np.ndarray, order: np.ndarray) -> float:
    lower, upper = (pd.read_parquet(path).filter(like=end).to_numpy()[:, order] for end in ["_lower", "_upper"])
    return float(((lower <= truth) & (truth <= upper)).mean())


def trial(cells: int, k: int, shared: float, alpha: float, depth: int, rng: np.random.Generator) -> str:
    overall = rng.dirichlet(np.full(1000, 0.7))[:, None]
    topics = rng.gamma(0.2, size=(1000, k)) * overall
    topics = shared * overall + (1 - shared) * topics / topics.sum(0)
    with tempfile.TemporaryDirectory(dir=".") as scratch:
        folder, truths = Path(scratch), rng.dirichlet(np.full(k, alpha), (2, cells))
        genes = pd.DataFrame(index=[f"gene{j}" for j in range(1000)])
        for name, truth in zip(["fitted", "new"], truths, strict=True):
            counts = sp.csr_matrix(rng.poisson(depth * truth @ topics.T))
            anndata.AnnData(counts, var=genes).write_h5ad(folder / f"{name}.h5ad")
        run("fit", folder / "fitted.h5ad", "-k", k, "--variational", "-o", folder / "run")
        run("intervals", folder / "run", "-o", folder / "fitted.parquet")
        run("project", folder / "run", folder / "new.h5ad", "--intervals", 0.9, "-o", folder / "new.parquet")
        likeness = np.corrcoef(truths[0].T, numbers(folder / "run/L.parquet").T)[:k, k:]
        order = linear_sum_assignment(-likeness)[1]
        fitted, new = (
            coverage(folder / "fitted.parquet", truths[0], order),
            coverage(folder / "new.parquet", truths[1], order),
        )
        return f"{fitted:.3f} of fitted and {new:.3f} of new cells; recovery {likeness[range(k), order].mean():.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-k", type=int, default=8)
    parser.add_argument("--cells", type=int, default=4000)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    rng = np.random.default_rng(args.seed)
    for shared, alpha, depth in itertools.product([0.0, 0.3, 0.6], [0.1, 0.5], [20, 100, 500, 5000]):
        found = trial(args.cells, args.k, shared, alpha, depth, rng)
        print(f"{shared:.0%} shared, α = {alpha}, {depth} counts: {found}", flush=True)


if __name__ == "__main__":
    main()
