"""Time and memory at atlas scale, on simulated cells: 20,000 features, 30 true topics, K = 20."""

import argparse
import itertools
import json
import statistics
import subprocess
from pathlib import Path

from measure import ROOT, history, run, time_to_reach

BASELINE = "em:10,cd+ex:50"
STEPS = ["convert", "fit", "export", "report", "passes", "baseline"]


def measure(folder: Path, cells: int, step: str) -> None:
    counts, store, fit, baseline = (folder / f"{cells}.{end}" for end in ["h5", "store", "run", "baseline"])
    limits = ["--memory", "2G", "--threads", "2"]
    if step == "convert":
        if not counts.exists():
            run("simulate", "-o", counts, "--cells", cells, "--features", 20_000, "-k", 30, "--depth", 1450)
        cost = run("convert", counts, "-o", store, "--force", *limits)
        print(f"{cost}; the store has {sum(file.stat().st_size for file in store.iterdir()) / 1e9:.2f} GB")
    elif step == "fit":
        cost = run("fit", store, "-k", 20, "-o", fit, "--force", *limits)
        ends, summary = [point[0] for point in history(fit)], json.loads((fit / "summary.json").read_text())
        each = statistics.median(later - earlier for earlier, later in itertools.pairwise(ends))
        verdict = "converged" if summary["converged"] else "not converged"
        print(f"{cost}; {verdict} at {summary['loglik']:.0f} after {len(ends)} iterations on all cells", end="; ")
        print(f"the first ends at {ends[0]:.1f} s, and the others take {each:.2f} s")
    elif step == "export":
        print(run("export", fit, "-o", fit / "topics.h5ad", "--force", *limits))
    elif step == "report":
        print(f"{run('report', fit, *limits)}; the page has {(fit / 'report.html').stat().st_size / 1e6:.1f} MB")
    elif step == "passes":
        for cache in [[], ["--evict"]]:
            flags = ["-k", "20", "--scheduled", "0", "--tuned", "5", *cache]
            print(*cache, flush=True)
            subprocess.run(["cargo", "bench", "-q", "--bench", "iteration", "--", store, *flags], cwd=ROOT, check=True)
    else:
        # Without --force, so that a benchmark that was cut short continues.
        run("fit", store, "-k", 20, "-o", baseline, "--schedule", BASELINE, "--kkt-every", 1000, *limits)
        seconds, loglik = history(baseline)[-1]
        reached = time_to_reach(history(fit), loglik)
        print(f"{BASELINE} reaches {loglik:.0f} in {seconds:.0f} s; the default in {reached:.0f} s", end=": ")
        print(f"{seconds / reached:.1f} times sooner")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="scratch space; a million cells take about 10 GB")
    parser.add_argument("--cells", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--steps", nargs="+", choices=STEPS, default=STEPS)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    for cells in args.cells:
        for step in args.steps:
            print(f"{cells} cells, {step}: ", end="", flush=True)
            measure(args.folder.resolve(), cells, step)


if __name__ == "__main__":
    main()
