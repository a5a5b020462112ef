"""A fit gives the same bits on any number of ranks, whatever happens to one of them."""

import os
import re
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from common import STOPPED, bits, info, refused, run, summary, table, wait_for_checkpoints
from guiding import guided, planted, write_sets
from launching import INSTALLED, LIBRARIES, Launcher, finish

SCHEDULE = "-k 3 --schedule em:2,cd+ex:6"


@pytest.fixture(params=LIBRARIES)
def mpi(request):
    return Launcher(request.param)


@pytest.fixture
def openmpi():
    """For what does not depend on the library."""
    return Launcher("openmpi")


def same_run(a, b):
    names = [name for name in summary(a)["files"] if name.endswith(".parquet")]
    figures = [{**summary(run), "seconds": 0, "files": 0, "checksum": 0} for run in (a, b)]
    same_files = all(Path(a, name).read_bytes() == Path(b, name).read_bytes() for name in names)
    return bits(a) == bits(b) and same_files and figures[0] == figures[1]


def label_cells(store):
    cells = table(store, "cells").index
    pd.DataFrame({"cell": cells, "donor": np.arange(len(cells)) // 7 % 3}).to_csv("donors.csv", index=False)
    return "--cell-table donors.csv --batch donor"


@pytest.mark.parametrize(("store", "counts"), [("small", [4]), ("tall", [1, 2, 3, 4])])
def test_the_default_route(mpi, store, counts, request):
    store = request.getfixturevalue(store)
    run("fit", store, "-k 3 --max-iterations 8 -o alone")
    for ranks in counts:
        mpi.run(ranks, "fit", store, f"-k 3 --max-iterations 8 -o run{ranks}")
        assert same_run("alone", f"run{ranks}")


def test_many_topics_are_pooled_alike(openmpi, small):
    words = ["fit", small, "-k 33 --max-iterations 2", label_cells(small)]
    run(*words, "-o alone")
    openmpi.run(3, *words, "-o run")
    assert same_run("alone", "run")


@pytest.mark.parametrize(("cells", "flags"), [(1200, "--batch donor"), (34_000, "--weights balanced --batch donor")])
def test_gene_sets_are_judged_and_fitted_alike_also_across_stops(openmpi, cells, flags):
    planted(cells, depth=300).write_h5ad("x.h5ad")
    run("convert x.h5ad -o store")
    words = ["fit store -k 4 --gene-sets", write_sets("sets.gmt"), flags, "--max-iterations 2 -o"]
    for folder, ranks in [("alone", 1), ("run", 3)]:
        openmpi.run(ranks, *words, folder)
        openmpi.run(5 - ranks, "resume", folder, "--max-iterations 4")
    assert same_run("alone", "run") and guided("run").equals(guided("alone"))
    assert guided("run").supported["markers"] and not guided("run").supported["absent"]


@pytest.mark.parametrize(("store", "flags"), [("small", ""), ("tall", "--weights balanced")])
def test_variational_fits_and_their_updates_are_alike_also_across_stops(openmpi, store, flags, request):
    store = request.getfixturevalue(store)
    batches = label_cells(store)
    for folder, ranks in [("alone", 1), ("run", 3)]:
        openmpi.run(ranks, "fit", store, "-k 3 --variational", flags, batches, "--max-iterations 3 -o", folder)
        openmpi.run(5 - ranks, "resume", folder, "--max-iterations 8")
    assert same_run("alone", "run")
    shape = info(store)
    run(f"simulate -o new.h5 --cells {shape['cells']} --features {shape['features']} -k 2 --depth 40 --seed 9")
    words = ["update alone new.h5 --store new --new-topics 1 --max-iterations 4 -o"]
    run(*words, "next-alone")
    openmpi.run(3, *words, "next")
    assert same_run("next-alone", "next")


@pytest.mark.parametrize("has_batches", [False, True])
def test_subsamples_with_or_without_batches(openmpi, wide, has_batches):
    words = ["fit", wide, "-k 3 --max-iterations 4", label_cells(wide) if has_batches else "--weights balanced"]
    run(*words, "-o alone")
    openmpi.run(3, *words, "-o run")
    assert same_run("alone", "run")


@pytest.mark.parametrize(
    "flags",
    [
        "--schedule em:2,cd:1,cd+ex:3 --precision f64 --prior-shape 1.1",
        "--max-iterations 3 --fixed-topics {truth}/F.parquet --fix k2",
        "--max-iterations 3 --init-h {truth}/L.parquet",
        "--max-iterations 3 --init-h {truth}/L.parquet --init-w {truth}/F.parquet",
        "--tolerance 5000 --init-w {truth}/F.parquet --cell-table donors.csv --batch donor",
        "--max-iterations 3 --init-labels donors.csv",
        "--max-iterations 3 --init random",
        "--schedule em:1,cd+ex:2 --weights balanced --cell-table donors.csv --batch donor",
        "--prior-shape A.csv --fixed-topics {truth}/F.parquet --fix k1 --cell-table donors.csv --batch donor",
    ],
)
def test_starts_and_terms(openmpi, flags, tall):
    label_cells(tall)
    (1.01 + 20 * pd.read_parquet(tall.with_name("truth") / "F.parquet").set_index("feature")).to_csv("A.csv")
    words = ["fit", tall, "-k 3", flags.format(truth=tall.with_name("truth"))]
    run(*words, "-o alone")
    openmpi.run(3, *words, "-o run")
    assert same_run("alone", "run")


@pytest.mark.parametrize("flags", [SCHEDULE, "-k 3 --max-iterations 5 --fixed-topics {truth}/F.parquet --fix k1"])
def test_a_run_goes_on_with_any_number_of_ranks(openmpi, flags, tall):
    words = ["fit", tall, flags.format(truth=tall.with_name("truth"))]
    run(*words, "-o alone")
    # A lone process stops in the middle of a pass.
    for ranks in [0, 4, 0, 0, 2, 0, 3]:
        (openmpi.run if ranks else run)(*[ranks] * bool(ranks), *words, "-o run --max-time 0", code=STOPPED)
    run("verify run")
    run("export run -o so-far.h5ad")
    openmpi.run(2, "resume run --checkpoint-every 0")
    assert same_run("alone", "run")
    # Only the files of the two checkpoints are left, and no output may replace one.
    parts = list(Path("run/parts").iterdir())
    assert len({part.name.rpartition("-")[0] for part in parts}) == 2
    refused("export run --format h5ad --force -o", parts[0], naming=["part of the run"])
    run("resume run --iterations 1")
    run("resume run --iterations 2")
    assert not Path("run/parts").exists()


def test_a_damaged_part_gives_way_to_the_previous_checkpoint(openmpi, tall):
    run("fit", tall, SCHEDULE, "-o alone")
    for _ in range(2):
        openmpi.run(2, "fit", tall, SCHEDULE, "-o run --max-time 0", code=STOPPED)
    newest = max(Path("run/parts").glob("*-1"), key=os.path.getmtime)
    newest.write_bytes(newest.read_bytes()[:-1])
    refused("verify run", naming=[newest.name, "damaged"])
    assert "resuming after 1 iterations" in openmpi.run(2, "resume run")
    assert same_run("alone", "run")


@pytest.mark.parametrize(("number", "rank"), [(signal.SIGKILL, 0), (signal.SIGKILL, 2), (signal.SIGUSR1, 1)])
def test_a_signal_to_one_rank_ends_all(mpi, number, rank, tall):
    job = mpi.start(3, "fit", tall, "-k 3 --schedule em:100000 -o run --checkpoint-every 0")
    wait_for_checkpoints("run", 2, job)
    ranks = [int(Path(f"pid{own}").read_text()) for own in range(3)]
    os.kill(ranks[rank], number)
    finish(job)
    assert job.returncode == STOPPED if number == signal.SIGUSR1 else job.returncode not in (0, STOPPED)
    # A launcher need not wait for the ranks that it has killed.
    deadline = time.monotonic() + 30
    while any(Path(f"/proc/{pid}/exe").exists() for pid in ranks):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    assert re.search("resuming after [1-9]", run("resume run --max-time 0", code=STOPPED).stderr)


@pytest.mark.parametrize("fault", ["KILL_AT", "FAIL_AT"])
@pytest.mark.parametrize("rank", [0, 1])
def test_a_kill_or_a_full_disk_at_any_write_loses_no_checkpoint(mpi, fault, rank, tall):
    """Each attempt gets further than the last, so faults strike all over checkpoints and results."""
    run("fit", tall, SCHEDULE, "-o alone")
    words = ["fit", tall, SCHEDULE, "-o run --checkpoint-every 0"]
    resumed = []
    for operation in range(2, 200, 7 if rank else 13):
        job = mpi.start(2, *words, only=(rank, f"export TOPICSTREAM_{fault}={operation}"))
        said = finish(job)
        resumed += map(int, re.findall(r"resuming after (\d+)", said))
        if job.returncode == 0:
            break
        assert fault == "KILL_AT" or ("free some disk space" in said and ("rank 1" in said) == (rank == 1)), said
    assert len(resumed) > 1 and resumed == sorted(resumed) and same_run("alone", "run")


def test_a_rank_holds_and_sends_no_more_as_the_cells_grow(openmpi):
    traffic = []
    for cells in [140_000, 280_000]:
        run(f"simulate -o {cells}.h5 --cells {cells} --features 40 -k 3 --depth 200")
        said = openmpi.run(2, f"fit {cells}.h5 --store {cells} -k 4 --schedule cd:2 -o run{cells} --verbose")
        traffic.append(int(re.search(r"iteration 2: exchanged (\d+) bytes", said)[1]))
    assert traffic[1] <= 1.02 * traffic[0]
    needs = []
    for ranks in [1, 2, 4]:
        said = openmpi.run(ranks, "fit 280000 -k 100 --schedule cd+ex:1 -o large --memory 80M", code=1)
        needs.append(float(re.search(r"([\d.]+) MB for the factors", said)[1]))
    assert needs[1] < 0.6 * needs[0] and needs[2] < 0.3 * needs[0]


def test_a_rank_reads_only_its_own_chunks(openmpi, tall):
    """The end of the rows belongs to the last rank, which alone finds it damaged."""
    shutil.copytree(tall, "store")
    Path("store/rows.chunks").write_bytes(Path("store/rows.chunks").read_bytes()[:-1] + b"\xaa")
    assert re.search("error: rank 1: .*rows.chunks: damaged", openmpi.run(2, "fit store", SCHEDULE, "-o run", code=1))


def test_faults_are_told_once_and_ranks_must_agree(mpi, small, monkeypatch):
    with monkeypatch.context() as patch:
        # However long the launcher takes to end the job, the other ranks are still waiting.
        patch.setenv("TOPICSTREAM_PATIENT_RANKS", "1")
        assert mpi.run(3, "fit absent.h5 -k 3 -o run", code=1).count("absent.h5") == 1
    said = mpi.run(2, "fit", small, "-k 3 -o run", only=(1, 'set -- "$@" --seed 2'), code=1)
    assert "the ranks differ in their settings" in said
    said = mpi.run(2, "fit", small, "-k 3 -o run", only=(1, "export TOPICSTREAM_KERNEL=portable"), code=1)
    assert "the ranks differ in their kernels" in said


def test_without_mpi_the_flag_says_what_to_install(small):
    refused("fit", small, "-k 3 -o run --mpi", naming=['pip install "topicstream[mpi]"'])
    Path("mpi4py.py").write_text("raise ModuleNotFoundError")
    lacks = {'"topicstream[mpi]"': {"PYTHONPATH": "."}, "no MPI library": {"MPI4PY_LIBMPI": "/absent.so"}}
    for words, variables in lacks.items():
        command = [INSTALLED, "fit", small, "-k3", "-orun", "--mpi"]
        done = subprocess.run(command, env={**os.environ, **variables}, capture_output=True, text=True, check=False)
        assert done.returncode == 1 and words in done.stderr and not Path("run").exists()


def contents(store):
    """The manifest also notes whether an input was new when it was read, so only what it says is compared."""
    files = [file for file in Path(store).iterdir() if not file.name.startswith((".", "manifest"))]
    return info(store), {file.name: file.read_bytes() for file in files}


@pytest.fixture
def samples():
    for seed in range(5):
        run(f"simulate -o samples/{seed}.h5 --cells 200 --features {100 + seed} --seed {seed}")
    run("convert samples -o alone --min-cells 20")
    return "convert samples -o store --min-cells 20"


def test_ranks_share_a_conversion(mpi, samples):
    assert mpi.run(3, samples).count("already read") == 5
    assert contents("store") == contents("alone") and not list(Path("store").glob(".share*"))


def test_tasks_share_a_conversion(samples):
    for task in [2, 1, 1]:
        assert "others to finish" in run(samples, f"--task {task} --tasks 3").stderr
    assert run(samples, "--task 3 --tasks 3").stderr.count("already read") == 5
    assert contents("store") == contents("alone") and not list(Path("store").glob(".share*"))
    assert "reusing" in run(samples, "--task 2 --tasks 3").stderr


def test_a_task_that_is_killed_at_any_write_is_continued(samples):
    run(samples, "--task 0 --tasks 2")
    shutil.copytree("store", "half")
    for operation in range(0, 500, 3):
        shutil.rmtree("store")
        shutil.copytree("half", "store")
        if run(samples, "--task 1 --tasks 2", env={"TOPICSTREAM_KILL_AT": operation}, code=None).returncode == 0:
            break
        run(samples, "--task 1 --tasks 2")
        assert contents("store") == contents("alone"), operation
    assert operation > 20
