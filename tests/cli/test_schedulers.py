"""Jobs that are warned, requeued or split into arrays."""

import itertools
import signal
import subprocess
from pathlib import Path

import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from common import STOPPED, bits, command, counts, info, run, summary, wait_for, write_10x


def requeue(*words):
    """Repeats a command that has no time at all until it ends. Returns how often it stopped."""
    for stops in itertools.count():
        code = run(*words, "--max-time 0", code=None).returncode
        assert code in (0, STOPPED) and stops < 600
        if code == 0:
            return stops


@pytest.mark.parametrize("name", ["x.h5", "x.csv", "x.parquet", "matrix.mtx"])
def test_a_conversion_gets_on_inside_one_input(name):
    frame = counts(700, 400)
    writers = {
        "x.h5": lambda: write_10x(name, frame),
        "x.csv": lambda: frame.to_csv(name),
        "x.parquet": lambda: frame.stack().rename_axis(["cell", "gene"]).reset_index(name="count").to_parquet(name),
        "matrix.mtx": lambda: scipy.io.mmwrite(name, sp.coo_matrix(frame.T)),
    }
    writers[name]()
    flags = "--orientation features-by-cells" if name == "matrix.mtx" else ""
    run("convert", name, flags, "-o whole")
    words = ["convert", name, flags, "-o store --force --memory 64M"]
    run(*words, "--max-time 0", code=STOPPED)
    assert "partly read" in run(*words, "--max-time 0", code=STOPPED).stderr
    requeue(*words)
    assert info("store") == info("whole") and not Path("store/parts").exists()


@pytest.mark.parametrize("force", ["", "--force"])
def test_a_fit_of_a_raw_input_gets_on(force):
    words = ["fit", write_10x("x.h5", counts()), "-k 2 --restarts 1 --max-iterations 3"]
    assert requeue(*words, "-o run", force) > 3
    run(*words, "-o whole")
    assert bits("run") == bits("whole")


def test_select_k_gets_on():
    words = ["select-k", write_10x("x.h5", counts()), "-k 1,2 --restarts 1 -o"]
    assert requeue(*words, "choice") > 3
    run(*words, "whole")
    assert Path("choice/select-k.tsv").read_text() == Path("whole/select-k.tsv").read_text()


@pytest.mark.parametrize("how", ["", "--schedule cd:3"])
def test_a_requeued_extension_is_added_once(how):
    words = ["fit", write_10x("x.h5", counts()), "-k 2 -o run", how]
    run(*words)
    done = summary("run")["iterations"]
    assert requeue("resume run --iterations 4") > 1
    assert summary("run")["iterations"] == done + 4
    # A job script that fits and then extends can be run again from its top.
    assert "already finished" in run(*words).stderr


def test_a_stepped_array_skips_no_trial():
    write_10x("x.h5", counts())
    for task in (1, 4, 7):
        env = {"SGE_TASK_ID": task, "SGE_TASK_FIRST": 1, "SGE_TASK_LAST": 7, "SGE_TASK_STEPSIZE": 3}
        run("select-k x.h5 -k 1:3 --restarts 2 -o choice --tasks 3 --task", task, env=env)
    assert list(pd.read_csv("choice/select-k.tsv", sep="\t").k) == [1, 2, 3]
    assert "warning" in run("select-k x.h5 -k 2 -o other --tasks 3 --task 7").stderr


def test_a_job_under_nohup_outlives_a_hangup(small):
    words = command(["fit", small, "-k 3 --schedule cd+ex:1000000 --checkpoint-every 0s -q -o run"])
    with subprocess.Popen(words, preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_IGN)) as process:
        wait_for("run/checkpoint.bin", process)
        process.send_signal(signal.SIGHUP)
        for _ in range(3):
            wait_for("run/checkpoint.previous.bin", process)
            Path("run/checkpoint.previous.bin").unlink()
        process.terminate()
    assert process.returncode == STOPPED


def test_control_characters_do_not_reach_the_terminal():
    write_10x("\x1b[2J.h5", counts().rename(columns="\x1b\x9b{}".format))
    outputs = [run("convert", Path("\x1b[2J.h5"), "-o store --drop-pattern \x07"), run("info store")]
    assert not any(code in done.stdout + done.stderr for done in outputs for code in "\x1b\x9b\x07")
