"""Reproduces the MCF-7 finding of Carbonetto, Sarkar, Wang and Stephens.

From one start, 200 CD updates come close to the optimum, 200 EM updates stay far below it, and
extrapolated CD rescues the EM fit. The input is the 41-sample count matrix of GEO GSE152749.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

# Every run has the same seed, and so the same start after the first four EM updates.
SCHEDULES = {
    "200 EM": "em:204",
    "200 CD": "em:4,cd:200",
    "200 EM, then 200 extrapolated CD": "em:204,cd+ex:200",
    "optimum": "em:4,cd+ex:400",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", type=Path)
    parser.add_argument("--program", default="target/release/topicstream")
    parser.add_argument("--seed", default="1")
    args = parser.parse_args()
    logliks = []
    with tempfile.TemporaryDirectory() as folder:
        run = Path(folder, "run")
        for schedule in SCHEDULES.values():
            flags = ["-k", "3", "--precision", "f64", "--kkt-every", "100", "--seed", args.seed, "--force", "--quiet"]
            subprocess.run([args.program, "fit", args.counts, "-o", run, "--schedule", schedule, *flags], check=True)
            logliks.append(json.loads((run / "summary.json").read_text())["loglik"])
    em, cd, rescued, _ = gaps = [max(logliks) - loglik for loglik in logliks]
    for name, loglik, gap in zip(SCHEDULES, logliks, gaps, strict=True):
        print(f"{name:34} log-likelihood {loglik:.2f}, {gap:10.2f} below the best")
    if not (em > 1000 and cd < em / 10 and rescued < 1):
        sys.exit("this start does not show the finding")
    print("reproduced")


if __name__ == "__main__":
    main()
