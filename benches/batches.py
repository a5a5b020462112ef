"""How well `fit --batch` mixes batches and keeps cell types apart, beside PCA with Harmony.

DATA is an h5ad file of counts with the annotations `batch` and `cell_type`. SCORER is a Python file whose
`scores(points, cells)` rates an embedding. Needs `pip install harmonypy`.
"""

import argparse
import runpy
import statistics
import tempfile
from pathlib import Path

import anndata
import harmonypy
import numpy as np
import pandas as pd
import scipy.sparse as sp
from measure import run
from sklearn.decomposition import PCA

VARIABLE_GENES = 2000
COMPONENTS = 30


def harmony(data: anndata.AnnData) -> np.ndarray:
    """The usual recipe: counts per 10,000, logarithms, the most variable genes, scaling, PCA and Harmony."""
    counts = sp.csr_matrix(data.X, dtype="f8")
    logs = counts.multiply(1e4 / counts.sum(1)).tocsr().log1p()
    variances = np.asarray(logs.power(2).mean(0) - np.square(logs.mean(0))).ravel()
    chosen = logs[:, np.argsort(-variances)[:VARIABLE_GENES]].toarray()
    scaled = np.clip((chosen - chosen.mean(0)) / (chosen.std(0) + 1e-12), -10, 10)
    components = PCA(COMPONENTS, random_state=0).fit_transform(scaled)
    corrected = np.asarray(harmonypy.run_harmony(components, data.obs, "batch", verbose=False).Z_corr)
    return corrected if len(corrected) == len(components) else corrected.T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("scorer")
    parser.add_argument("-k", type=int, required=True)
    parser.add_argument("--seeds", type=int, default=5)
    args, flags = parser.parse_known_args()
    scores = runpy.run_path(args.scorer)["scores"]
    data = anndata.read_h5ad(args.data)
    with tempfile.TemporaryDirectory(dir=".") as scratch:
        store, folder = Path(scratch, "store"), Path(scratch, "run")
        run("convert", args.data, "-o", store)
        found = []
        for seed in range(1, args.seeds + 1):
            cost = run("fit", store, "-k", args.k, "-o", folder, "--force", "--seed", seed, "--batch", "batch", *flags)
            found.append(scores(np.sqrt(pd.read_parquet(folder / "L.parquet").iloc[:, 1:].to_numpy()), data.obs))
            print(f"seed {seed}: {found[-1]}, {cost}", flush=True)
    print("median:", {name: statistics.median(seed[name] for seed in found) for name in found[0]})
    # The last score is one of topics, which components are not.
    print("PCA with Harmony:", dict(list(scores(harmony(data), data.obs).items())[:-1]))


if __name__ == "__main__":
    main()
