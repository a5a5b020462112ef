"""No work is lost, and no damage goes unnoticed."""

import itertools
import os
import random
import resource
import shutil
import signal
import struct
import time
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from common import (
    STOPPED,
    bits,
    counts,
    flip,
    info,
    progress,
    refused,
    run,
    start,
    summary,
    table,
    wait_for,
    wait_for_checkpoints,
    write_10x,
)

FIT = "-k 3 --checkpoint-every 0s --max-iterations 6"
ENDLESS = "-k 3 --schedule cd+ex:1000000"


def test_a_failure_at_every_write_sync_and_rename_of_a_fit_loses_nothing(small):
    words = ["fit", small, "-k 3 --checkpoint-every 0s --schedule em:1,cd+ex:2 -o"]
    run(*words, "whole")
    for point in itertools.count():
        failed = run(*words, point, code=None, env={"TOPICSTREAM_FAIL_AT": point})
        if failed.returncode == 0:
            break
        assert failed.returncode == 1 and "free some disk space" in failed.stderr, failed.stderr
        assert "damaged" not in run(*words, point).stderr
        assert bits(str(point)) == bits("whole")
    assert point > 40


@pytest.mark.parametrize("fault", ["TOPICSTREAM_FAIL_AT", "TOPICSTREAM_KILL_AT"])
def test_a_broken_conversion_is_never_a_store_and_keeps_finished_inputs(fault):
    words = ["convert", write_10x("a.h5", counts(seed=1)), write_10x("b.h5", counts(seed=2)), "-o"]
    run(*words, "whole")
    skipped = []
    for point in itertools.count():
        if run(*words, point, code=None, env={fault: point}).returncode == 0:
            break
        is_store = run("info", point, code=None).returncode == 0
        assert not is_store or run("verify", point).returncode == 0
        skipped.append(2 if is_store else run(*words, point).stderr.count("already read"))
        assert info(point) == info("whole")
    assert skipped == sorted(skipped) and set(skipped) == {0, 1, 2}


def test_kill_9_at_100_seeded_points_gives_the_same_bits(small):
    run("fit", small, FIT, "-o whole")
    rng, kills = random.Random(1), 0
    for attempt in itertools.count():
        # Each run is killed again and again, in different places, until one attempt gets through.
        while True:
            words = ["fit", small, FIT, "-o", attempt, "--threads", rng.randint(1, 4)]
            code = run(*words, code=None, env={"TOPICSTREAM_KILL_AT": rng.randrange(70)}).returncode
            if code == 0:
                break
            assert code == -signal.SIGKILL
            kills += 1
        assert bits(str(attempt)) == bits("whole")
        if kills >= 100:
            break


def test_kill_9_during_computation_gives_the_same_bits(tall):
    rng = random.Random(2)
    for _ in range(4):
        with start("fit", tall, ENDLESS, "--checkpoint-every 0s -o run") as process:
            wait_for_checkpoints("run", 2, process)
            time.sleep(rng.uniform(0, 0.01))
            process.kill()
        assert process.returncode == -signal.SIGKILL
    # The kills may have struck anywhere, so the fit to compare with is as long as this one has become.
    run("export run -o killed.h5ad")
    with h5py.File("killed.h5ad") as killed:
        done = killed["uns/topicstream/iterations"][()]
        run("fit", tall, f"-k 3 --schedule cd+ex:{done} -o whole")
        assert done >= 4 and np.array_equal(killed["obsm/X_topics"], table("whole", "L"))


@pytest.mark.parametrize(
    ("store", "how"),
    [
        ("small", "--schedule em:1,cd+ex:2"),
        ("tall", "--schedule cd+ex:1"),
        ("tall", "--init random --max-iterations 1"),
    ],
)
def test_stops_inside_passes_give_the_same_bits(store, how, request):
    store = request.getfixturevalue(store)
    run("fit", store, "-k 3 -o whole", how)
    run("fit", store, "-k 3 -o run --max-time 0", how, code=STOPPED)
    # With no time at all, each attempt gets through one job of one pass.
    codes = (run("resume run --max-time 0 --threads", threads, code=None).returncode for threads in [1, 3] * 80)
    assert len(list(itertools.takewhile(STOPPED.__eq__, codes))) > 40
    run("resume run")
    assert bits("run") == bits("whole")


def test_stops_among_the_subsamples_give_the_same_bits(wide):
    words = ["fit", wide, "-k 3 --restarts 2 --max-iterations 3 -o"]
    run(*words, "whole")
    for _ in range(3):
        assert "resuming after 1" not in run(*words, "run --max-time 0", code=STOPPED).stderr
    for attempt in itertools.count(1):
        if run(*words, "run --max-time", 0.1 * attempt, code=None).returncode != STOPPED:
            break
    assert bits("run") == bits("whole")


@pytest.mark.parametrize("sent", ["SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGALRM"])
def test_a_signal_stops_a_locked_run_with_a_usable_checkpoint(small, sent):
    with start("fit", small, ENDLESS, "-o run") as process:
        wait_for("run/checkpoint.bin", process)
        try:
            refused("resume run", naming=["another process"])
        finally:
            process.send_signal(signal.Signals[sent])
    assert process.returncode == STOPPED
    assert "unfinished" in run("verify run").stdout
    assert "not finished" in run("export run -o tables").stderr
    assert len(Path("tables/L.csv").read_text().splitlines()) == 401
    run("resume run --max-time 0.05", code=STOPPED)


def test_a_run_still_searching_for_its_start_can_be_exported(wide):
    with start("fit", wide, "-k 3 --restarts 500 --checkpoint-every 0s -o run") as process:
        wait_for("run/checkpoint.previous.bin", process)
        process.terminate()
    assert process.returncode == STOPPED
    assert "after 0 iterations" in run("export run -o L.tsv").stderr
    assert len(Path("L.tsv").read_text().splitlines()) == 36001


def test_a_store_has_one_writer(wide):
    with start("convert", wide.parent / "counts.h5", "-o store", env={"TOPICSTREAM_FREEZE_AT": "6"}) as process:
        assert os.WIFSTOPPED(os.waitpid(process.pid, os.WUNTRACED)[1])
        try:
            refused("convert", wide.parent / "counts.h5", "-o store", naming=["another process"])
        finally:
            process.kill()
    assert process.returncode == -signal.SIGKILL
    refused("info store", naming=["did not finish"])
    run("convert", wide.parent / "counts.h5", "-o store --memory 30M")
    assert info("store")["fingerprint"] == info(wide)["fingerprint"]


def test_a_finished_run_is_kept_extended_or_replaced_only_when_asked(small):
    words = ["fit", small, "-k 3 --schedule em:2,cd+ex:3 --kkt-every 1 -o run"]
    run(*words)
    before = Path("run/summary.json").read_text()
    assert "already finished" in run(*words).stderr
    refused(*words, "--seed 9", naming=["seed was 1, now 9", "--force"])
    refused("fit", write_10x("x.h5", counts()), *words[2:], naming=["different data"])
    refused("resume run --schedule em:3", naming=["does not continue"])
    refused(*words, "--force --init-w", small / "cells.parquet", naming=["no column k1"])
    assert Path("run/summary.json").read_text() == before
    run("resume run --iterations 10")
    run("resume run --schedule em:2,cd+ex:25,cd:1")
    run("fit", small, "-k 3 --schedule em:2,cd+ex:25,cd:1 --kkt-every 1 -o whole")
    assert bits("run") == bits("whole")
    run("fit", small, "-k 2 -o run --force")
    done = summary("run")["iterations"]
    run("resume run --iterations 3")
    assert len(progress("run")) == done + 3


def test_other_people_s_folders_and_stores_are_left_alone(small):
    Path("mine").mkdir()
    Path("mine/summary.json").write_text("{}")
    refused("fit", small, "-k 2 -o mine --force", naming=["not a topicstream run"])
    refused("convert", write_10x("x.h5", counts()), "-o mine --force", naming=["not a topicstream store"])
    assert [path.name for path in Path("mine").iterdir()] == ["summary.json"]
    shutil.copytree(small, "store")
    refused("convert x.h5 -o store", naming=["--force"])
    refused("convert", write_10x("bad.h5", -counts()), "-o store --force", naming=["negative"])
    assert info("store") == info(small)


def test_a_moved_store_is_taken(small):
    shutil.copytree(small, "here")
    run("fit here -k 3 -o run --max-time 0", code=STOPPED)
    Path("here").rename("there")
    refused("resume run", naming=["--store"])
    run("resume run --store there")
    run("fit", small, "-k 3 -o whole")
    assert bits("run") == bits("whole")


def cut(path):
    path.write_bytes(path.read_bytes()[:-5])


@pytest.mark.parametrize("damage", [flip, cut, Path.unlink])
@pytest.mark.parametrize("name", ["rows.chunks", "columns.chunks", "manifest.bin", "cells.parquet", "features.parquet"])
def test_damage_to_a_store_is_named(small, name, damage):
    shutil.copytree(small, "store")
    damage(Path("store", name))
    refused("verify store", naming=[name])
    refused("fit store -k 3 -o run", naming=[name])
    assert not Path("run/summary.json").exists()


@pytest.mark.parametrize("name", ["L.parquet", "progress.tsv", "summary.json", "checkpoint.previous.bin"])
def test_damage_to_a_run_is_named(small, name):
    run("fit", small, FIT, "-o run")
    run("verify run")
    flip(Path("run", name))
    refused("verify run", naming=[name, "damaged"])


@pytest.mark.parametrize("damage", [flip, cut])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(small, damage):
    run("fit", small, FIT, "-o whole")
    for folder in ["run", "lost"]:
        shutil.copytree("whole", folder)
        Path(folder, "summary.json").unlink()
        damage(Path(folder, "checkpoint.bin"))
    assert "using the previous checkpoint" in run("resume run").stderr
    assert bits("run") == bits("whole")
    run("verify run")
    damage(Path("lost/checkpoint.previous.bin"))
    refused("resume lost", naming=["checkpoint.bin", "damaged"])


def test_a_real_write_failure_keeps_the_last_good_state(small):
    run("fit", small, "-k 3 -o run --max-time 0", code=STOPPED)
    before = Path("run/checkpoint.bin").read_bytes()
    failed = run("resume run", code=1, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)))
    assert "free some disk space" in failed.stderr and Path("run/checkpoint.bin").read_bytes() == before


@pytest.mark.parametrize(("file", "at"), [("store/manifest.bin", 44), ("run/checkpoint.bin", 12)])
def test_an_absurd_size_under_a_valid_checksum_is_refused(small, file, at):
    shutil.copytree(small, "store")
    run("fit store -k 2 -o run")
    body = bytearray(Path(file).read_bytes()[:-12])
    body[at : at + 8] = struct.pack("<Q", 2**60)
    Path(file).write_bytes(body + struct.pack("<QI", len(body), zlib.crc32(body)))
    refused("verify", Path(file).parent, naming=[file, "cannot be decoded"])
