"""Jobs that are warned, requeued or split into arrays."""

import re
import signal
import subprocess
from pathlib import Path

import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from common import STOPPED, bits, command, counts, info, run, summary, wait_for_checkpoints, write_10x


def requeue(*words):
    """Repeats a command until it ends, and returns what each attempt said.

    With no time at all, an attempt stops at its first step that can be kept, however fast the machine is.
    """
    said = []
    for _ in range(600):
        done = run(*words, "--max-time 0", code=None)
        said.append(done.stderr)
        assert done.returncode in (0, STOPPED)
        if done.returncode == 0:
            return said
    pytest.fail("it never ended")


def iterations_resumed_after(said):
    return [int(count) for count in re.findall(r"resuming after (\d+)", "".join(said))]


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
    said = requeue(*words, "-o run", force)
    resumed = iterations_resumed_after(said)
    assert "fitting 2 topics" not in said[0] and resumed == sorted(resumed) and {0, 1, 2} <= set(resumed)
    run(*words, "-o whole")
    assert bits("run") == bits("whole")


def test_select_k_gets_on():
    words = ["select-k", write_10x("x.h5", counts()), "-k 1,2 --restarts 1 -o"]
    trials = re.findall(r"trial (\d) of 2", "".join(requeue(*words, "choice")))
    assert trials == sorted(trials) and min(trials.count("1"), trials.count("2")) > 1
    run(*words, "whole")
    assert Path("choice/select-k.tsv").read_text() == Path("whole/select-k.tsv").read_text()


@pytest.mark.parametrize("how", ["", "--schedule cd:3"])
def test_a_requeued_extension_is_added_once(how):
    words = ["fit", write_10x("x.h5", counts()), "-k 2 -o run", how]
    run(*words)
    done = summary("run")["iterations"]
    assert set(iterations_resumed_after(requeue("resume run --iterations 4"))) >= set(range(done, done + 4))
    assert summary("run")["iterations"] == done + 4
    # A job script that fits and then extends can be run again from its top.
    assert "already finished" in run(*words).stderr


def test_a_requeued_change_of_tolerance_leaves_the_settings_of_one_that_was_not_stopped():
    words = ["fit", write_10x("x.h5", counts()), "-k 2 -o"]
    for folder, resume in [("run", requeue), ("whole", run)]:
        run(*words, folder)
        resume(f"resume {folder} --tolerance 1e-7")
    assert summary("run")["settings"] == summary("whole")["settings"]
    assert "already finished" in run(*words, "run").stderr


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
        wait_for_checkpoints("run", 0, process)
        process.send_signal(signal.SIGHUP)
        wait_for_checkpoints("run", 4, process)
        process.terminate()
    assert process.returncode == STOPPED


def test_control_characters_do_not_reach_the_terminal():
    write_10x("\x1b[2J.h5", counts().rename(columns="\x1b\x9b{}".format))
    outputs = [run("convert", Path("\x1b[2J.h5"), "-o store --drop-pattern \x07"), run("info store")]
    assert not any(code in done.stdout + done.stderr for done in outputs for code in "\x1b\x9b\x07")
