"""Two ranks of one thread against one process of two threads, and what an exchange costs.

Run it with the Python that has topicstream and mpi4py installed. Other arguments go to `fit`.
"""

import argparse
import re
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from measure import METER, history, seconds_per_iteration

PROGRAM = str(Path(sys.executable).with_name("topicstream"))
# Times a message there and back, through the calls that a fit makes.
PING = """
import time
from topicstream._mpi import World
world = World().join()
rank = world.numbers[0]
for size in [8, 1 << 21]:
    message = memoryview(bytearray(size))
    began = time.perf_counter()
    for _ in range(200):
        for call in [world.send, world.receive][:: 1 - 2 * rank]:
            call(1 - rank, message)
    if rank == 0:
        print(f"a message of {size} bytes takes {(time.perf_counter() - began) / 400 * 1e6:.0f} µs")
"""


def fit(name: str, launcher: list[str], words: list[object], folder: Path) -> float:
    began = time.perf_counter()
    command = [*launcher, sys.executable, "-Sc", METER, PROGRAM, "--verbose", *map(str, words), "-o", str(folder)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    seconds = time.perf_counter() - began
    curve = history(folder)
    each = seconds_per_iteration(curve)
    peak = max(int(line.split()[1]) for line in done.stdout.splitlines()) * 1024
    print(f"{name}: {seconds:.1f} s, {peak / 1e6:.0f} MB in a process", end="; ")
    print(f"the first of {len(curve)} iterations ends at {curve[0][0]:.1f} s, the others take {each:.2f} s", flush=True)
    if exchanges := re.findall(r"exchanged (\d+) bytes in (\d+) messages and ([\d.]+) s", done.stderr):
        size, count, waited = (statistics.median(map(float, column)) for column in zip(*exchanges, strict=True))
        print(f"in an iteration the first rank exchanges {size / 1e6:.1f} MB in {count:.0f} messages", end=", ")
        print(f"which take {waited:.2f} s, waiting included")
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", type=Path)
    parser.add_argument("--launcher", default="mpiexec")
    args, flags = parser.parse_known_args()
    launcher = [*shlex.split(args.launcher), "-n", "2"]
    subprocess.run([*launcher, sys.executable, "-c", PING], check=True)
    with tempfile.TemporaryDirectory(dir=".") as scratch:
        runs = [Path(scratch, name) for name in ["threads", "ranks"]]
        words = ["fit", args.store, *flags]
        threads = fit("two threads", [], [*words, "--threads", 2], runs[0])
        ranks = fit("two ranks", launcher, [*words, "--threads", 1, "--mpi"], runs[1])
        is_same = len({(run / "L.parquet").read_bytes() for run in runs}) == 1
        print(f"the ranks are {threads / ranks:.2f} times as fast, and give {'the same' if is_same else 'OTHER'} bits")
        print(f"log-likelihood {history(runs[0])[-1][1]:.0f}")


if __name__ == "__main__":
    main()
