"""How well a fit recovers known programs, and how long it takes: plain, with balanced weights, and by cNMF.

DATA is an h5ad file of counts. SCORER is a Python file whose `scores(usages, data)` rates usages against what that file
knows. Everything runs on one thread. Needs `pip install cnmf`.
"""

import argparse
import contextlib
import os
import runpy
import statistics
import sys
import tempfile
import time
from pathlib import Path

os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

import anndata
import numpy as np
import pandas as pd
from cnmf import cNMF
from measure import run

VARIABLE_GENES = 2000
DENSITY_THRESHOLD = 0.1


def by_topicstream(data: Path, k: int, seed: int, folder: Path, *flags: str) -> tuple[np.ndarray, float]:
    """The usages, and the processor seconds from the file to them."""
    cost = run("fit", data, "-k", k, "-o", folder / "run", "--seed", seed, "--threads", 1, *flags)
    return pd.read_parquet(folder / "run/L.parquet").iloc[:, 1:].to_numpy(), cost.processor_seconds


def by_cnmf(data: Path, k: int, seed: int, folder: Path, restarts: int) -> tuple[np.ndarray, float]:
    genes = min(VARIABLE_GENES, anndata.read_h5ad(data, backed="r").n_vars)
    began = time.process_time()
    with contextlib.redirect_stdout(sys.stderr):
        model = cNMF(str(folder), "cnmf")
        model.prepare(str(data), components=[k], n_iter=restarts, seed=seed, num_highvar_genes=genes)
        model.factorize()
        model.combine()
        model.consensus(k, density_threshold=DENSITY_THRESHOLD, show_clustering=False)
        usages = model.load_results(k, DENSITY_THRESHOLD)[0]
    return usages.to_numpy(), time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("scorer", type=Path)
    parser.add_argument("-k", type=int, required=True)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cnmf-seeds", type=int, default=1)
    parser.add_argument("--cnmf-restarts", type=int, default=20)
    args = parser.parse_args()
    sys.path.append(str(args.scorer.parent))
    scores = runpy.run_path(str(args.scorer))["scores"]
    data = anndata.read_h5ad(args.data, backed="r")
    flags = {"plain": [], "balanced": ["--weights", "balanced"]}
    for method, seeds in {"plain": args.seeds, "balanced": args.seeds, "cNMF": args.cnmf_seeds}.items():
        found = []
        for seed in range(1, seeds + 1):
            with tempfile.TemporaryDirectory(dir=".") as scratch:
                if method in flags:
                    usages, seconds = by_topicstream(args.data, args.k, seed, Path(scratch), *flags[method])
                else:
                    usages, seconds = by_cnmf(args.data, args.k, seed, Path(scratch), args.cnmf_restarts)
            found.append({**scores(usages, data), "processor seconds": round(seconds, 1)})
            print(f"{method}, seed {seed}: {found[-1]}", flush=True)
        if found:
            print(f"{method}, median:", {name: statistics.median(own[name] for own in found) for name in found[0]})


if __name__ == "__main__":
    main()
