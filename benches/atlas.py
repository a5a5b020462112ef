"""Time and memory of each command, from a file of counts to a report."""

import argparse
import json
import tempfile
from pathlib import Path

from measure import history, run, seconds_per_iteration


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", type=Path)
    parser.add_argument("-k", type=int, default=20)
    parser.add_argument("--memory", default="1G")
    args, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory(dir=".") as scratch:
        store, fit = Path(scratch, "store"), Path(scratch, "run")
        limit = ["--memory", args.memory]
        cost = run("convert", args.counts, "-o", store, *limit)
        print(f"convert: {cost}; {sum(file.stat().st_size for file in store.iterdir()) / 1e9:.2f} GB", flush=True)
        cost = run("fit", store, "-k", args.k, "-o", fit, *limit, *flags)
        curve = history(fit)
        summary = json.loads((fit / "summary.json").read_text())
        each = seconds_per_iteration(curve)
        verdict = "converged" if summary["converged"] else "not converged"
        print(f"fit: {cost}; {verdict} at {summary['loglik']:.0f} on {summary['data']['nonzeros']} nonzeros", end="; ")
        print(
            f"the first of {len(curve)} iterations ends at {curve[0][0]:.1f} s, the others take {each:.2f} s",
            flush=True,
        )
        print(f"export: {run('export', fit, '-o', fit / 'topics.h5ad', *limit)}", flush=True)
        print(f"report: {run('report', fit, *limit)}; {(fit / 'report.html').stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    main()
