"""Converting a 10x file to both orientations, beside loading and transposing it with h5py and scipy."""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import h5py
import scipy.sparse
from measure import run


def load(path: Path) -> scipy.sparse.csr_matrix:
    """The cells × features matrix of a 10x v3 file."""
    with h5py.File(path) as file:
        parts = [file["matrix"][name][:] for name in ["data", "indices", "indptr", "shape"]]
    return scipy.sparse.csr_matrix(tuple(parts[:3]), shape=parts[3][::-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", type=Path, nargs="+")
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    for path in args.inputs:
        ours, theirs = [], []
        for _ in range(args.repeats):
            with tempfile.TemporaryDirectory(dir=".") as folder:
                ours.append(run("convert", path, "-o", folder, "--threads", 2, "--feature-type", "all").seconds)
            began = time.perf_counter()
            load(path).tocsc()
            theirs.append(time.perf_counter() - began)
        mine, other = statistics.median(ours), statistics.median(theirs)
        print(f"{path.name}: topicstream {mine:.3f} s, h5py and scipy {other:.3f} s, ratio {mine / other:.2f}")


if __name__ == "__main__":
    main()
