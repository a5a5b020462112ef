"""The time of an iteration, and the memory, with many batches and without. Cells are dealt into batches in turn."""

import argparse
import tempfile
from pathlib import Path

import pandas as pd
from measure import history, run, seconds_per_iteration


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", type=Path)
    parser.add_argument("-k", type=int, default=20)
    parser.add_argument("--batches", type=int, default=1000)
    args = parser.parse_args()
    cells = pd.read_parquet(args.store / "cells.parquet", columns=["cell"])
    with tempfile.TemporaryDirectory(dir=".") as scratch:
        table, start = Path(scratch, "batches.parquet"), Path(scratch, "start")
        cells.assign(dealt=cells.index % args.batches).to_parquet(table)
        run("fit", args.store, "-k", args.k, "-o", start, "--schedule", "em:1")
        times = []
        for name, flags in {"without": [], "with": ["--cell-table", table, "--batch", "dealt"]}.items():
            folder = Path(scratch, name)
            given = ["--init-h", start / "H.parquet", "--init-w", start / "W.parquet", "--max-iterations", 5]
            cost = run("fit", args.store, "-k", args.k, "-o", folder, *given, *flags)
            # The last iteration also measures the KKT residual.
            times.append(seconds_per_iteration(history(folder)[:-1]))
            print(f"{name} batches: {times[-1]:.2f} s an iteration; in all {cost}", flush=True)
        print(f"an iteration takes {times[1] / times[0]:.2f} times as long")


if __name__ == "__main__":
    main()
