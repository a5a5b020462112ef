"""Runs of earlier releases go on from wherever they stopped."""

import json
import os
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import stops
from common import bits, progress, refused, run, summary, write_10x


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stops")
    for path in [stops.ARCHIVE, *stops.ARCHIVE.parents[1].glob("v*/ranks.tar.xz")]:
        with tarfile.open(path) as archive:
            for entry in archive:
                (folder / entry.name).parent.mkdir(parents=True, exist_ok=True)
                (folder / entry.name).write_bytes(archive.extractfile(entry).read())
    os.chdir(folder)
    for store in stops.SHAPES:
        run("convert", stops.write_counts(store), "-o", store)
    return folder


@pytest.mark.parametrize(
    "state", ["unstarted", "pilot", "merging", "grown", "all-cells", "mid-pass", "tiled-columns", "schedule"]
)
def test_the_same_command_finishes_the_run(folder, state):
    expected = json.loads((folder / "expected.json").read_text())[state]
    iterations, _ = stops.standing(Path(folder, state, "checkpoint.bin").read_bytes())
    words = ["fit", folder / expected["store"], "-k 2 -o", folder / state, expected["flags"]]
    refused(*words, "--seed 2", naming=["seed was 1, now 2"])
    messages = run(*words, "--verbose").stderr
    found = summary(folder / state)
    assert f"resuming after {iterations} iterations" in messages
    if state == "schedule":
        assert (found["loglik"], stops.digest(folder / state)) == (expected["loglik"], expected["digest"])
    else:
        assert found["converged"] and found["loglik"] > expected["loglik"] - 5 * found["settings"]["tolerance"]
        assert progress(folder / state).loglik.is_monotonic_increasing
        # Only a run without any fitted work searches again.
        assert ("optima of the stand-in" in messages) == (state == "unstarted")


@pytest.mark.parametrize("name", ["ranks", "ranks-v4"])
def test_a_checkpoint_in_slabs_goes_on(folder, name):
    """Two ranks wrote it, in version 3 or 4, with `fit tall -k 2 --max-iterations 2 --mpi`."""
    expected = json.loads((folder / "expected.json").read_text())["tiled-columns"]
    run("verify", folder / name)
    said = run("resume", folder / name, "--max-iterations 100 --store", folder / "tall").stderr
    found = summary(folder / name)
    assert "resuming after 2 iterations" in said and progress(folder / name).loglik.is_monotonic_increasing
    assert found["converged"] and found["loglik"] > expected["loglik"] - 5 * found["settings"]["tolerance"]


def write_counts_in_lanes():
    i, j = np.arange(12)[:, None], np.arange(6)
    counts = pd.DataFrame(1 + (i % 4) * (j % 3) + (i * j) % 5).add_prefix("gene").add_prefix("cell", axis=0)
    pd.Series(np.arange(12) % 2, counts.index, name="lane").to_csv("lanes.csv")
    return write_10x("x.h5", counts)


def test_a_schedule_with_a_prior_and_batches_goes_on_exactly():
    """Release 0.4.0 was stopped in the fifth iteration of this fit."""
    flags = "-k 2 --schedule em:1,cd+ex:9 --prior-shape 1.1 --batch lane --cell-table lanes.csv"
    run("convert", write_counts_in_lanes(), "-o store")
    run("fit store -o whole", flags, env={"TOPICSTREAM_KERNEL": "portable"})
    shutil.copytree(stops.ARCHIVE.parents[1] / "v5" / "scheduled-terms", "run")
    assert "resuming after 4 iterations" in run("resume run --store store").stderr
    assert bits("run") == bits("whole")
