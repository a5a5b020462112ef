"""Runs that the first release left in each state in which it can stop.

`python stops.py PROGRAM` writes their checkpoints to the fixture, given that release's program. The counts follow a
formula, so they need no fixture, and repeat, so the checkpoints compress well.
"""

import hashlib
import io
import json
import os
import shutil
import struct
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

ARCHIVE = Path(__file__).resolve().parents[1] / "fixtures" / "v1" / "stops.tar.xz"
# The first is large enough to have a pilot, and the second has tiled columns.
SHAPES = {"deep": (4200, 2000), "tall": (33_000, 12)}
SCHEDULE = "--schedule em:1,cd+ex:3"
TASKS = [("start", 21), ("iterate", 12), ("merge", 4), ("compete", 0), ("grow", 8), ("fit_h", 0)]


def write_counts(name):
    cells, features = SHAPES[name]
    i, j = np.arange(cells)[:, None] % 21, np.arange(features) % 12
    with h5py.File(f"{name}.loom", "w") as file:
        file["matrix"] = (1 + (i % 7) * (j % 4) + (6 - i % 7) * (j // 4) + (i * j) % 3).T.astype("u1")
        file["row_attrs/Gene"], file["col_attrs/CellID"] = np.arange(features), np.arange(cells)
    return f"{name}.loom"


def digest(folder):
    return hashlib.sha256(pd.read_parquet(Path(folder, "H.parquet")).iloc[:, 1:].to_numpy().tobytes()).hexdigest()


def standing(checkpoint):
    """The iterations on all cells, and the tasks left, of a version 1 checkpoint."""
    at = 20 + struct.unpack_from("<Q", checkpoint, 12)[0] + 8
    iterations = struct.unpack_from("<Q", checkpoint, at)[0]
    at += 8 + 56 * iterations + 8
    tasks = []
    for _ in range(struct.unpack_from("<Q", checkpoint, at - 8)[0]):
        name, size = TASKS[struct.unpack_from("<I", checkpoint, at)[0]]
        tasks.append(name)
        at += 4 + size
    return iterations, tasks


def main(program):
    os.environ["TOPICSTREAM_KERNEL"] = "portable"
    saved, expected = {}, {}

    def call(words):
        return subprocess.run([program, "-q", *words.split()], stderr=subprocess.DEVNULL, check=False).returncode

    def watch(store, flags):
        """Every checkpoint that a fit is seen to write."""
        seen, path = {}, Path("run/checkpoint.bin")
        shutil.rmtree("run", ignore_errors=True)
        with subprocess.Popen([program, *f"-q fit {store} -k 2 -o run --checkpoint-every 0s {flags}".split()]) as fit:
            while fit.poll() is None:
                try:
                    seen[path.read_bytes()] = None
                except FileNotFoundError:
                    continue
        return list(seen)

    def keep(name, store, flags, checkpoint, attempts=0):
        """With `attempts`, the run is taken on for that many jobs, which ends inside a pass."""
        shutil.rmtree("run")
        Path("run").mkdir()
        Path("run/checkpoint.bin").write_bytes(checkpoint)
        for _ in range(attempts):
            assert call("resume run --max-time 0") == 75
        saved[f"{name}/checkpoint.bin"] = Path("run/checkpoint.bin").read_bytes()
        assert call("resume run") == 0
        loglik = json.loads(Path("run/summary.json").read_text())["loglik"]
        expected[name] = {"store": store, "flags": flags, "loglik": loglik, "digest": digest("run")}

    def first(seen, condition):
        return next(checkpoint for checkpoint in seen if condition(*standing(checkpoint)))

    for store in SHAPES:
        assert call(f"convert {write_counts(store)} -o {store}") == 0
    seen = watch("deep", "")
    keep("unstarted", "deep", "", first(seen, lambda _, tasks: tasks[:1] == ["start"]))
    keep("pilot", "deep", "", first(seen, lambda _, tasks: tasks[:2] == ["iterate", "compete"]))
    keep("merging", "deep", "", first(seen, lambda _, tasks: tasks[:2] == ["iterate", "merge"]))
    keep("grown", "deep", "", first(seen, lambda _, tasks: tasks == ["fit_h"]), 2)
    keep("all-cells", "deep", "", first(seen, lambda done, _: done == 2))
    keep("mid-pass", "deep", "", first(seen, lambda done, _: done == 2), 3)
    keep("tiled-columns", "tall", "", first(watch("tall", ""), lambda done, _: done == 1), 2)
    keep("schedule", "deep", SCHEDULE, first(watch("deep", SCHEDULE), lambda done, _: done == 2), 3)
    saved["expected.json"] = json.dumps(expected, indent=1).encode()
    with tarfile.open(ARCHIVE, "w:xz") as archive:
        for name, contents in saved.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(contents)
            archive.addfile(entry, io.BytesIO(contents))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        old = Path(sys.argv[1]).resolve()
        os.chdir(folder)
        main(old)
