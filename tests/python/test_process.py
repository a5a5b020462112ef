"""Signals, threads and progress, in Python and in the program that the wheel installs."""

import os
import re
import signal
import subprocess
import sys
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


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_saves_the_work_and_then_acts_as_usual(number, small):
    process = python(f"topicstream.fit({str(small)!r}, 3, out='run', schedule={ENDLESS!r}, checkpoint_every='1day')")
    wait_for("run/checkpoint.bin", process)
    process.send_signal(number)
    said = process.communicate()[1]
    assert process.returncode == -number and ("KeyboardInterrupt" in said) == (number == signal.SIGINT)
    # Only the signal can have caused a second checkpoint.
    assert Path("run/checkpoint.previous.bin").exists()


def test_work_without_out_is_kept_when_it_is_stopped(small):
    with pytest.raises(topicstream.StoppedError) as caught:
        topicstream.fit(small, 3, schedule="em:3", max_time=0)
    assert topicstream.resume(re.search("out='(.*)'", caught.value.__notes__[0])[1]).summary["iterations"] == 3


def test_other_threads_run_during_a_fit(small):
    """The fit ends only if the other thread sees it make progress, and interrupts it."""
    process = python(f"""
import os, signal, threading, time
def interrupt():
    while not os.path.exists("run/checkpoint.previous.bin"):
        time.sleep(0.01)
    os.kill(os.getpid(), signal.SIGINT)
threading.Thread(target=interrupt).start()
topicstream.fit({str(small)!r}, 3, out="run", schedule={ENDLESS!r}, checkpoint_every=0)
""")
    assert "KeyboardInterrupt" in process.communicate()[1] and not Path("run/summary.json").exists()


@pytest.mark.parametrize("progress", [True, None])
def test_a_bar_is_shown_on_request_but_not_in_a_log(progress, small, capsys, monkeypatch):
    updates_while_fitting = []

    def interrupt_after_an_update(_):
        if updates_while_fitting:
            raise KeyboardInterrupt
        updates_while_fitting.extend(Path().glob("run/checkpoint.previous.bin"))

    monkeypatch.setattr(topicstream._running, "pass_on_messages", interrupt_after_an_update)
    with pytest.raises(KeyboardInterrupt):
        topicstream.fit(small, 3, out="run", schedule=ENDLESS, checkpoint_every=0, progress=progress)
    assert ("fitting" in capsys.readouterr().err) == bool(progress)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1])
def test_the_installed_program_keeps_its_signals(number, small):
    process = subprocess.Popen([INSTALLED, "-q", "fit", small, "-k3", "-orun", "--schedule", ENDLESS])
    wait_for("run", process)
    process.send_signal(number)
    assert process.wait() == STOPPED


def test_the_installed_program_keeps_its_exit_codes_and_imports_little():
    def call(*words):
        profiled = {**os.environ, "PYTHONPROFILEIMPORTTIME": "1"}
        return subprocess.run([INSTALLED, *words], capture_output=True, errors="replace", env=profiled, check=False)

    assert [call(*words).returncode for words in [["--help"], ["info", b"absent\xff.h5"], ["fit"]]] == [0, 1, 2]
    done = call("--version")
    assert done.stdout == f"topicstream {topicstream.__version__}\n" and "numpy" not in done.stderr
