"""Whole fits and their markers over a range of K, in processor time, and how that time grows with K."""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
from measure import run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", type=Path)
    parser.add_argument("-k", type=int, nargs="+", default=[25, 50, 100, 200])
    args, flags = parser.parse_known_args()
    seconds = []
    for k in args.k:
        with tempfile.TemporaryDirectory(dir=".") as scratch:
            folder = Path(scratch, "run")
            fit = run("fit", args.store, "-k", k, "-o", folder, "--threads", 1, *flags)
            markers = run("markers", folder, "--threads", 1)
            summary = json.loads((folder / "summary.json").read_text())
        seconds.append(fit.processor_seconds)
        print(
            f"K = {k}: {summary['loglik']:.0f} after {summary['iterations']} iterations,",
            f"in {fit.processor_seconds:.1f} s and {fit.peak_bytes / 1e6:.0f} MB;",
            f"markers take {markers.processor_seconds / fit.processor_seconds:.2f} times as long",
            flush=True,
        )
    if len(args.k) > 1:
        print(f"the time of a fit grows as K^{np.polyfit(np.log(args.k), np.log(seconds), 1)[0]:.2f}")


if __name__ == "__main__":
    main()
