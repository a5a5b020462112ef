"""The default route over several seeds: where it ends, and when it passes a given log-likelihood."""

import argparse
import statistics
import tempfile
from pathlib import Path

from measure import history, run, time_to_reach


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", type=Path)
    parser.add_argument("-k", type=int, required=True)
    parser.add_argument("--target", type=float, required=True)
    parser.add_argument("--seeds", type=int, default=5)
    args, flags = parser.parse_known_args()
    rows = []
    for seed in range(1, args.seeds + 1):
        with tempfile.TemporaryDirectory() as folder:
            cost = run("fit", args.store, "-k", args.k, "-o", folder, "--seed", seed, "--threads", 2, *flags)
            curve = history(Path(folder))
        rows.append((curve[-1][1] - args.target, time_to_reach(curve, args.target), cost.seconds))
    medians = tuple(statistics.median(column) for column in zip(*rows, strict=True))
    for name, (margin, reached, seconds) in [*enumerate(rows, 1), ("median", medians)]:
        print(
            f"{name}: ends {margin:+.1f} from the target, passes it at {reached:.2f} s, whole command {seconds:.2f} s"
        )


if __name__ == "__main__":
    main()
