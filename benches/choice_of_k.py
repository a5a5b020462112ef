"""What `select-k` recommends for each of FILES, and its processor time over that of one fit at the largest K."""

import argparse
import json
import tempfile
from pathlib import Path

from measure import run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("-k", default="5:40:5")
    parser.add_argument("--plain", action="store_true", help="fit without weights")
    parser.add_argument("--untimed", action="store_true", help="leave out the fit")
    args = parser.parse_args()
    flags = ["--threads", "1", *([] if args.plain else ["--weights", "balanced"])]
    for path in args.files:
        with tempfile.TemporaryDirectory(dir=".") as scratch:
            store, choice, fitted = (Path(scratch, name) for name in ["store", "choice", "run"])
            run("convert", path, "-o", store)
            seconds = run("select-k", store, "-k", args.k, "-o", choice, *flags).processor_seconds
            found = json.loads((choice / "select-k.json").read_text())
            by_counts = max(found["scores"], key=lambda score: score["heldout_loglik"])["k"]
            recurring = [score["recurring"] for score in found["scores"]]
            print(f"{path.name}: K = {found['recommended_k']}, by held-out counts {by_counts}; recurring {recurring}")
            if not args.untimed:
                fit = run("fit", store, "-k", found["scores"][-1]["k"], "-o", fitted, *flags).processor_seconds
                print(f"  {seconds:.0f} s, {seconds / fit:.1f} times one fit", flush=True)


if __name__ == "__main__":
    main()
