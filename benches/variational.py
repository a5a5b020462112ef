"""A variational fit beside a plain one, tomotopy's LDA and scikit-learn's, by held-out counts and by time.

DATA is an h5ad file of counts, or a Parquet table of cell, feature and count with ids from 0. The counts are thinned to the
share DEPTH, and a tenth of the rest is held out. The gain is their mean log-probability beyond that under the overall
frequencies, with 1% of each prediction from those. Everything runs on one thread. Needs `pip install tomotopy`.
"""

import argparse
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

import anndata
import numpy as np
import pandas as pd
import scipy.sparse as sp
from measure import run

#: A row for each cell, and a row for each feature.
Factors = tuple[np.ndarray, np.ndarray]


def read_counts(path: Path) -> sp.csr_matrix:
    if path.suffix == ".h5ad":
        return sp.csr_matrix(anndata.read_h5ad(path).X, dtype=np.int64)
    cells, features, counts = pd.read_parquet(path).to_numpy(np.int64).T
    return sp.csr_matrix((counts, (cells, features)))


def split(counts: sp.csr_matrix, depth: float) -> tuple[sp.csr_matrix, Callable[[Factors], float]]:
    """The counts to fit, and what gives the gain of a fit to them."""
    rng = np.random.default_rng(0)
    seen, unseen = counts.copy(), counts.copy()
    kept = rng.binomial(counts.data, depth)
    unseen.data = rng.binomial(kept, 0.1)
    seen.data = kept - unseen.data
    seen.eliminate_zeros()
    unseen.eliminate_zeros()
    held = unseen.tocoo()
    overall = np.ravel(seen.sum(0)) + 0.5
    overall = overall[held.col] / overall.sum()

    def gain(factors: Factors) -> float:
        predicted = np.einsum("ik,ik->i", factors[0][held.row], factors[1][held.col])
        return float(np.average(np.log(0.99 * predicted / overall + 0.01), weights=held.data))

    return seen, gain


def numbers(path: Path) -> np.ndarray:
    return np.asarray(pd.read_parquet(path).filter(regex=r"^k\d+$"))


def by_topicstream(data: Path, k: int, seed: int, *flags: object) -> tuple[Factors, float]:
    """The fit, and the processor seconds from the file to it."""
    with tempfile.TemporaryDirectory(dir=data.parent) as folder:
        cost = run("fit", data, "-k", k, "-o", f"{folder}/run", "--seed", seed, "--threads", 1, *flags)
        return (numbers(Path(folder, "run/L.parquet")), numbers(Path(folder, "run/F.parquet"))), cost.processor_seconds


def by_tomotopy(seen: sp.csr_matrix, k: int, seed: int) -> tuple[Factors, float]:
    """500 sweeps of collapsed Gibbs sampling, which learn α. Handing over the cells is not timed."""
    import tomotopy

    model = tomotopy.LDAModel(k=k, seed=seed)
    filled = np.flatnonzero(np.diff(seen.indptr))
    for row in seen[filled]:
        model.add_doc(np.repeat(row.indices, row.data).astype(str).tolist())
    began = time.process_time()
    model.train(500, workers=1)
    seconds = time.process_time() - began
    usages, topics = np.full((seen.shape[0], k), 1 / k), np.zeros((seen.shape[1], k))
    usages[filled] = [cell.get_topic_dist() for cell in model.docs]
    topics[np.array(list(model.used_vocabs), int)] = np.transpose([model.get_topic_word_dist(own) for own in range(k)])
    return (usages, topics), seconds


def by_scikit_learn(seen: sp.csr_matrix, k: int, seed: int) -> tuple[Factors, float]:
    """50 mean-field iterations on all cells, under its default priors."""
    from sklearn.decomposition import LatentDirichletAllocation

    began = time.process_time()
    model = LatentDirichletAllocation(k, max_iter=50, random_state=seed)
    usages = model.fit_transform(seen)
    return (usages, model.components_.T / model.components_.sum(1)), time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("-k", type=int, required=True)
    parser.add_argument("--depth", type=float, default=1.0)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--peer-seeds", type=int, default=1)
    args = parser.parse_args()
    seen, gain = split(read_counts(args.data), args.depth)
    with tempfile.TemporaryDirectory(dir=".") as folder:
        data, k = Path(folder, "seen.h5ad"), args.k
        anndata.AnnData(seen).write_h5ad(data)

        def measure(name: str, seeds: int, fit: Callable[[int], tuple[Factors, float]]) -> tuple[float, float]:
            found = [(gain(factors), seconds) for factors, seconds in map(fit, range(1, seeds + 1))]
            score, seconds = map(statistics.median, zip(*found, strict=True))
            print(f"{name}: a gain of {score:.3f} in {seconds:.2f} s", flush=True)
            return score, seconds

        def variational(flags: str) -> tuple[float, float]:
            words = ["--variational", *flags.split()]
            return measure(" ".join(words), args.seeds, lambda seed: by_topicstream(data, k, seed, *words))

        measure("plain", args.seeds, lambda seed: by_topicstream(data, k, seed))
        curve = [variational(flags) for flags in ["--init random --max-iterations 5", "--max-iterations 1", ""]]
        for name, peer in {"tomotopy": by_tomotopy, "scikit-learn": by_scikit_learn}.items():
            if args.peer_seeds:
                score, seconds = measure(name, args.peer_seeds, partial(peer, seen, k))
                own = [f"{seconds / time:.1f}" if reached >= score else "not" for reached, time in curve]
                print(f"  those three reach that {', '.join(own)} times sooner")


if __name__ == "__main__":
    main()
