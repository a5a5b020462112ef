"""What the benchmarks share: running the program, and reading its history."""

import csv
import itertools
import os
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROGRAM = os.environ.get("TOPICSTREAM", str(ROOT / "target" / "release" / "topicstream"))
# A child's peak memory starts at its parent's, so the program is started from a small process.
METER = """
import os, sys
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
sys.exit(os.waitstatus_to_exitcode(status))
"""


@dataclass
class Cost:
    seconds: float
    processor_seconds: float
    peak_bytes: int

    def __str__(self) -> str:
        busy = self.processor_seconds / self.seconds
        return f"{self.seconds:.2f} s, {busy:.2f} cores busy, peak resident memory {self.peak_bytes / 1e6:.0f} MB"


def run(*words: object, program: str = PROGRAM) -> Cost:
    """Runs topicstream. The peak counts mapped pages."""
    began = time.perf_counter()
    command = [sys.executable, "-Sc", METER, program, "--quiet", *map(str, words)]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
    processor_seconds, peak = done.stdout.split()[-2:]
    return Cost(time.perf_counter() - began, float(processor_seconds), int(peak) * 1024)


def history(folder: Path) -> list[tuple[float, float]]:
    """The seconds and the log-likelihood after each iteration of a run."""
    with (folder / "progress.tsv").open() as file:
        return [(float(row["seconds"]), float(row["loglik"])) for row in csv.DictReader(file, delimiter="\t")]


def seconds_per_iteration(curve: list[tuple[float, float]]) -> float:
    """The median over the iterations after the first, whose time includes finding the start."""
    return statistics.median(later - earlier for (earlier, _), (later, _) in itertools.pairwise(curve))


def time_to_reach(curve: list[tuple[float, float]], loglik: float) -> float:
    return next((seconds for seconds, found in curve if found >= loglik), float("inf"))
