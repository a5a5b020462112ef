"""The error rates of `enrich`, `contrast` and `project` on real counts, from a fit with balanced weights.

DATA is an h5ad file of counts. `contrast` needs the annotations `batch` (the donor), `condition` and `cell_type`, and
`sorted` and `novel` the first and the last of these.
"""

import argparse
import contextlib
import tempfile
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from measure import run

SETS = 2000
SHUFFLES = 100
LEAST_CELLS = 30
RANDOM = np.random.default_rng(0)


def result(*words: object) -> pd.DataFrame:
    run(*words, "-o", "out.parquet", "--force", "--quiet")
    return pd.read_parquet("out.parquet")


def fit(data: anndata.AnnData, k: int, *flags: str) -> None:
    data.write_h5ad("fitted.h5ad")
    run("fit", "fitted.h5ad", "-k", k, "-o", "run", "--weights", "balanced", "--force", "--quiet", *flags)


def enrich(data: anndata.AnnData, k: int) -> None:
    """Random sets of 15 to 200 genes, from among the most expressed."""
    fit(data, k)
    totals = pd.Series(np.asarray(data.X.sum(0)).ravel(), data.var_names)
    by_counts = totals[totals > 0].sort_values(ascending=False).index
    for most in [1000, 3000, len(by_counts)]:
        sets = ([f"s{i}", "", *RANDOM.choice(by_counts[:most], RANDOM.integers(15, 200), False)] for i in range(SETS))
        Path("sets.gmt").write_text("".join("\t".join(line) + "\n" for line in sets))
        found = result("enrich", "run", "--gene-sets", "sets.gmt")
        rates = (found.p < 0.05).groupby(found.topic).mean()
        print(
            f"top {most}: p < 0.05 in {rates.min():.3f} to {rates.max():.3f}; FDR < 0.05 in {(found.fdr < 0.05).mean():.4f}"
        )


def contrast(data: anndata.AnnData, k: int) -> None:
    """The donors of one condition are dealt into two groups, or given random numbers."""
    fit(data, k)
    donors = data.obs["batch"].unique()
    pd.DataFrame({"donor": data.obs["batch"].where(data.obs["condition"] == data.obs["condition"].iloc[0])}).to_csv(
        "cells.csv"
    )
    designs = {"two groups": ["--by", "group"], "within types": ["--by", "group", "--within", "cell_type"]}
    for name, design in {**designs, "continuous": ["--by", "age", "--continuous"]}.items():
        tables = []
        for _ in range(SHUFFLES):
            sheet = {"group": RANDOM.permutation(len(donors)) % 2, "age": RANDOM.normal(size=len(donors))}
            pd.DataFrame({"donor": donors, **sheet}).to_csv("sheet.csv", index=False)
            given = ["--sample", "donor", "--cell-table", "cells.csv", "--sample-table", "sheet.csv"]
            tables.append(result("contrast", "run", *given, *design))
        p, any_call = pd.concat(tables).p, np.mean([table.fdr.min() < 0.05 for table in tables])
        print(
            f"{name}: p < 0.05 in {(p < 0.05).mean():.3f}, < 0.01 in {(p < 0.01).mean():.3f}; any call in {any_call:.2f}"
        )


def sorted_cells(data: anndata.AnnData, k: int) -> None:
    """Each type of each batch is projected by itself, and compared with the same cells in their whole batch."""
    is_new = (data.obs["batch"] == data.obs["batch"].iloc[0]).to_numpy()
    fit(data[~is_new].copy(), k, "--batch", "batch")
    data.write_h5ad("all.h5ad")
    whole = result("project", "run", "all.h5ad", "--batch", "batch").iloc[:, 1 : k + 1]
    apart = result("project", "run", "all.h5ad", "--batch", "batch", "--batch", "cell_type").iloc[:, 1 : k + 1]
    groups = (apart - whole).groupby([is_new, data.obs["batch"].to_numpy(), data.obs["cell_type"].to_numpy()])
    moved = (groups.mean().abs().sum(axis=1) / 2)[groups.size() >= LEAST_CELLS].groupby(level=0).mean()
    print(f"counts that change topic: {moved[False]:.3f} in the fit's batches, {moved[True]:.3f} in a new one")


def novel(data: anndata.AnnData, k: int) -> None:
    """Each type in turn is left out of the fit, as is the first batch."""
    data.write_h5ad("all.h5ad")
    is_new = (data.obs["batch"] == data.obs["batch"].iloc[0]).to_numpy()
    for kind in data.obs["cell_type"].value_counts().loc[lambda sizes: sizes >= LEAST_CELLS].index:
        is_kind = (data.obs["cell_type"] == kind).to_numpy()
        fit(data[~is_new & ~is_kind].copy(), k)
        marks = result("project", "run", "all.h5ad", "--novelty").is_novel
        print(
            f"{kind}: {marks[is_kind].mean():.2f} marked; of the new batch's other cells, {marks[is_new & ~is_kind].mean():.2f}"
        )


def main() -> None:
    checks = {"enrich": enrich, "contrast": contrast, "sorted": sorted_cells, "novel": novel}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=checks)
    parser.add_argument("data", type=Path)
    parser.add_argument("-k", type=int, required=True)
    args = parser.parse_args()
    data = anndata.read_h5ad(args.data)
    with tempfile.TemporaryDirectory(dir=".") as scratch, contextlib.chdir(scratch):
        checks[args.check](data, args.k)


if __name__ == "__main__":
    main()
