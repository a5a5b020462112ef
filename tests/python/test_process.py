"""Signals, threads and progress, in Python and in the program that the wheel installs."""

import os
import re
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
import topicstream
from common import STOPPED, wait_for

INSTALLED = Path(sys.executable).with_name("topicstream")
ENDLESS = "em:1000000"


def python(script):
    def as_from_a_terminal():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    words = [sys.executable, "-c", f"import topicstream\n{script}"]
    return subprocess.Popen(words, stderr=subprocess.PIPE, text=True, preexec_fn=as_from_a_terminal)


def saved_iterations(run):
    return topicstream.export(run).uns["topicstream"]["iterations"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_saves_the_work_and_then_acts_as_usual(number, small):
    process = python(f"topicstream.fit({str(small)!r}, 3, out='run', schedule={ENDLESS!r})")
    wait_for("run", process)
    time.sleep(1)
    process.send_signal(number)
    said = process.communicate(timeout=60)[1]
    assert process.returncode == -number and ("KeyboardInterrupt" in said) == (number == signal.SIGINT)
    assert saved_iterations("run") > 0


def test_work_without_out_is_kept_when_it_is_stopped(small):
    with pytest.raises(topicstream.StoppedError) as caught:
        topicstream.fit(small, 3, schedule=ENDLESS, max_time=0.3)
    assert saved_iterations(re.search("out='(.*)'", caught.value.__notes__[0])[1]) > 0


def test_other_threads_run_during_a_fit(small):
    stops = []

    def fit():
        with pytest.raises(topicstream.StoppedError) as caught:
            topicstream.fit(small, 3, out="run", schedule=ENDLESS, max_time=3, checkpoint_every=0.05)
        stops.append(caught.value)

    thread = threading.Thread(target=fit)
    thread.start()
    states = set()
    while thread.is_alive():
        states |= {path.stat().st_mtime_ns for path in Path().glob("run/checkpoint.previous.bin")}
        time.sleep(0.01)
    assert stops and len(states) > 2


@pytest.mark.parametrize("progress", [True, None])
def test_a_bar_is_shown_on_request_but_not_in_a_log(progress, small, capsys):
    with pytest.raises(topicstream.StoppedError):
        topicstream.fit(small, 3, out="run", schedule=ENDLESS, max_time=1, progress=progress)
    assert ("fitting" in capsys.readouterr().err) == bool(progress)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1])
def test_the_installed_program_keeps_its_signals(number, small):
    process = subprocess.Popen([INSTALLED, "-q", "fit", small, "-k3", "-orun", "--schedule", ENDLESS])
    wait_for("run", process)
    process.send_signal(number)
    assert process.wait(60) == STOPPED


def test_the_installed_program_keeps_its_exit_codes_and_imports_little():
    def call(*words):
        profiled = {**os.environ, "PYTHONPROFILEIMPORTTIME": "1"}
        return subprocess.run([INSTALLED, *words], capture_output=True, errors="replace", env=profiled, check=False)

    assert [call(*words).returncode for words in [["--help"], ["info", b"absent\xff.h5"], ["fit"]]] == [0, 1, 2]
    done = call("--version")
    assert done.stdout == f"topicstream {topicstream.__version__}\n" and "numpy" not in done.stderr
