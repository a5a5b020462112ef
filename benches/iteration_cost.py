"""The time of an iteration, and the memory: plain, with weights, and with many batches, which are dealt in turn."""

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
    parser.add_argument("--rounds", type=int, default=10)
    args = parser.parse_args()
    cells = pd.read_parquet(args.store / "cells.parquet", columns=["cell"])
    with tempfile.TemporaryDirectory(dir=".") as scratch:
        table, start = Path(scratch, "batches.parquet"), Path(scratch, "start")
        cells.assign(dealt=cells.index % args.batches).to_parquet(table)
        run("fit", args.store, "-k", args.k, "-o", start, "--schedule", "em:1")
        given = ["--init-h", start / "H.parquet", "--init-w", start / "W.parquet", "--max-iterations", 5]
        kinds: dict[str, list[object]] = {
            "plain": [],
            "weights": ["--weights", "balanced"],
            "batches": ["--cell-table", table, "--batch", "dealt"],
        }
        times: dict[str, list[float]] = {name: [] for name in kinds}
        for name in list(kinds) * args.rounds:
            folder = Path(scratch, name)
            cost = run("fit", args.store, "-k", args.k, "-o", folder, "--force", *given, *kinds[name])
            # The last iteration also measures the KKT residual.
            times[name].append(seconds_per_iteration(history(folder)[:-1]))
            print(f"{name}: {times[name][-1]:.3f} s an iteration; in all {cost}", flush=True)
        for name in ["weights", "batches"]:
            # Other load on the machine only ever adds time.
            ratio = min(times[name]) / min(times["plain"])
            print(f"with {name}, an iteration takes {ratio:.2f} times as long")


if __name__ == "__main__":
    main()
