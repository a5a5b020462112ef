"""What the benchmarks share: running the program, and reading its history."""

import csv
import os
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROGRAM = os.environ.get("TOPICSTREAM", str(ROOT / "target" / "release" / "topicstream"))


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
    child = subprocess.Popen([program, "--quiet", *map(str, words)])
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode != 0:
        raise subprocess.CalledProcessError(child.returncode, child.args)
    return Cost(time.perf_counter() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024)


def history(folder: Path) -> list[tuple[float, float]]:
    """The seconds and the log-likelihood after each iteration of a run."""
    with (folder / "progress.tsv").open() as file:
        return [(float(row["seconds"]), float(row["loglik"])) for row in csv.DictReader(file, delimiter="\t")]


def time_to_reach(curve: list[tuple[float, float]], loglik: float) -> float:
    return next((seconds for seconds, found in curve if found >= loglik), float("inf"))
