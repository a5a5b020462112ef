"""How well a fit that grows in three steps predicts held-out counts, beside one fit to all the cells.

DATA is an h5ad file of counts, and SAMPLE a column of its obs. The samples are dealt into three steps, in turn and then in
blocks of their sorted names. All the cells are projected on the last step's topics. variational.py describes the gain.
"""

import argparse
import tempfile
from pathlib import Path

import anndata
import numpy as np
from measure import run
from variational import numbers, read_counts, split


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("sample")
    parser.add_argument("-k", type=int, required=True, help="the topics at the end")
    parser.add_argument("--new-topics", type=int, nargs="+", default=[0, 3], help="those that each update adds")
    parser.add_argument("--variational", action="store_true")
    args = parser.parse_args()
    data = anndata.read_h5ad(args.data)
    data.X, gain = split(read_counts(args.data), 1.0)
    samples = np.unique(data.obs[args.sample].astype(str), return_inverse=True)[1]
    flags = ["--variational"] * args.variational
    with tempfile.TemporaryDirectory(dir=".") as scratch:
        folder = Path(scratch)

        def store(name: str, cells: np.ndarray) -> Path:
            data[cells].copy().write_h5ad(folder / f"{name}.h5ad")
            run("convert", folder / f"{name}.h5ad", "-o", folder / f"{name}.store")
            return folder / f"{name}.store"

        def gain_of(fit: Path) -> float:
            run("project", fit, everything, "-o", fit / "all.parquet")
            return gain((numbers(fit / "all.parquet"), numbers(fit / "F.parquet")))

        everything = store("all", samples >= 0)
        seconds = run("fit", everything, "-k", args.k, "-o", folder / "all", "--threads", 1, *flags).processor_seconds
        whole = gain_of(folder / "all")
        print(f"one fit: a gain of {whole:.4f} in {seconds:.1f} s")
        for order, step_of in {"turn": samples % 3, "blocks": samples * 3 // (samples.max() + 1)}.items():
            stores = [store(f"{order}{step}", step_of == step) for step in range(3)]
            for new in args.new_topics:
                fits = [folder / f"{order}-{new}-{step}" for step in range(3)]
                costs = [run("fit", stores[0], "-k", args.k - 2 * new, "-o", fits[0], "--threads", 1, *flags)]
                for before, cells, fit in zip(fits[:-1], stores[1:], fits[1:], strict=True):
                    costs.append(run("update", before, cells, "-o", fit, "--new-topics", new, "--threads", 1))
                times = ", ".join(f"{cost.processor_seconds:.1f}" for cost in costs)
                first, last = (gain_of(fit) / whole for fit in [fits[0], fits[2]])
                print(f"in {order}, {new} new topics each: {first:.1%} of that, then {last:.1%}; {times} s", flush=True)


if __name__ == "__main__":
    main()
