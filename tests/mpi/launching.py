"""Starts ranks on this machine, which talk over shared memory or loopback only."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from common import command

INSTALLED = str(Path(sys.executable).with_name("topicstream"))
# For each library: its launcher, and what tells mpi4py to use it and keeps it off the network.
LIBRARIES = {
    "openmpi": (
        ["mpiexec.openmpi", "--oversubscribe", "--bind-to", "none", *["--allow-run-as-root"] * (os.geteuid() == 0)],
        {
            "MPI4PY_LIBMPI": "libmpi.so.40",
            "OMPI_MCA_pml": "ob1",
            "OMPI_MCA_btl": "self,vader",
            "OMPI_MCA_oob_tcp_if_include": "lo",
            "OMPI_MCA_plm": "isolated",
        },
    ),
    "mpich": (
        ["mpiexec.mpich", "-launcher", "fork", "-hosts", "127.0.0.1", "-localhost", "127.0.0.1"],
        {"MPI4PY_LIBMPI": "libmpi.so.12", "UCX_TLS": "self,sm", "UCX_ERROR_SIGNALS": "", "UCX_DEBUG_SIGNO": "0"},
    ),
}


class Launcher:
    def __init__(self, library):
        self.words, self.variables = LIBRARIES[library]
        if not shutil.which(self.words[0]):
            pytest.skip(f"{self.words[0]} is absent")
        # Debian gives MPICH another name than the one that mpi4py asks for.
        Path("lib").mkdir(exist_ok=True)
        for renamed in Path("/usr/lib").glob("*/libmpich.so.12"):
            Path("lib/libmpi.so.12").symlink_to(renamed)
        self.variables = {**self.variables, "LD_LIBRARY_PATH": str(Path("lib").resolve())}

    def start(self, ranks, *words, only=None):
        """`only` is a rank, and a shell command that it runs first. Each rank leaves its process id in a file."""
        rank, prelude = only or (-1, ":")
        script = f'r=${{OMPI_COMM_WORLD_RANK:-$PMI_RANK}}; echo $$ >pid$r; [ $r != {rank} ] || {prelude}; exec "$@"'
        program = [INSTALLED, *command([*words, "--mpi --threads 1"])[1:]]
        return subprocess.Popen(
            [*self.words, "-n", str(ranks), "sh", "-c", script, "sh", *program],
            env={**os.environ, **self.variables},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def run(self, ranks, *words, code=0, **options):
        job = self.start(ranks, *words, **options)
        said = finish(job)
        assert code is None or job.returncode == code, f"exit {job.returncode}: {said}"
        return said


def finish(job):
    """Waits for a job, which must not hang, and returns what it printed."""
    try:
        said = job.communicate(timeout=300)[0]
    finally:
        job.terminate()
    assert "panicked" not in said and "Traceback" not in said, said
    return said
