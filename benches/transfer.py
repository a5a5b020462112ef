"""The accuracy of `project --transfer` on donors that the fit has not seen.

DATA is an h5ad file of counts with the annotations `batch` and `cell_type`. Every third batch is held out.
"""

import argparse
import tempfile
from pathlib import Path

import anndata
import pandas as pd
from measure import run

CONFIDENT = 0.7


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("-k", type=int, required=True)
    args, flags = parser.parse_known_args()
    data = anndata.read_h5ad(args.data)
    is_new = data.obs.batch.isin(sorted(set(data.obs.batch))[::3])
    truth = data.obs.cell_type[is_new].astype(str).to_numpy()
    with tempfile.TemporaryDirectory(dir=".") as scratch:
        old, new, fit, table = (Path(scratch, name) for name in ["old.h5ad", "new.h5ad", "run", "new.parquet"])
        data[~is_new].copy().write_h5ad(old)
        data[is_new].copy().write_h5ad(new)
        run("fit", old, "-k", args.k, "-o", fit, *flags)
        run("project", fit, new, "-o", table, "--transfer", "cell_type", *flags)
        found = pd.read_parquet(table)
    is_right, is_confident = found.cell_type == truth, found.cell_type_confidence >= CONFIDENT
    commonest = pd.Series(truth).value_counts(normalize=True).iloc[0]
    print(f"{len(truth)} cells, of which the commonest type has {commonest:.0%}: {is_right.mean():.0%} are right")
    print(f"{is_confident.mean():.0%} have a confidence of {CONFIDENT} or more: {is_right[is_confident].mean():.0%}")


if __name__ == "__main__":
    main()
