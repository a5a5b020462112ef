"""The MPI calls behind the library's ``Ranks``. mpi4py is imported only if ``--mpi`` is given."""

import os
import time

# Importing typing would slow the program's start.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from mpi4py import MPI

# A longer message moves only while both sides are in MPI, so they first wait for each other.
SHORT_BYTES = 1 << 12
# The exit code of work that stopped with its state saved.
STOPPED = 75
# The variables in which launchers say how many ranks they have started.
LAUNCHER_SIZES = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"]


def wait(request: "MPI.Request") -> None:
    """MPI's own waiting spins, and would take a core from the threads that compute. This sleeps instead."""
    began = time.monotonic()
    while not request.Test():
        waited = time.monotonic() - began
        if waited > 1e-4:
            time.sleep(min(waited / 8, 1e-3))


class World:
    """All the ranks of the job."""

    #: This rank, the number of all, and the number on this node.
    numbers = (0, 1, 1)

    def join(self) -> "World | tuple[str, str]":
        """Starts MPI. Returns this, or else why not and what to do."""
        try:
            import mpi4py

            mpi4py.rc.thread_level = "serialized"
            from mpi4py import MPI
        except ModuleNotFoundError:
            return "MPI needs mpi4py, which is not installed", 'run pip install "topicstream[mpi]"'
        except (ImportError, RuntimeError) as error:
            cause = str(error).partition("\n")[0]
            return (
                f"mpi4py finds no MPI library ({cause})",
                "load the cluster's MPI module, or install Open MPI or MPICH",
            )
        self.ranks = MPI.COMM_WORLD
        node = self.ranks.Split_type(MPI.COMM_TYPE_SHARED)
        self.numbers = (self.ranks.rank, self.ranks.size, node.size)
        node.Free()
        if MPI.Query_thread() < MPI.THREAD_SERIALIZED:
            return "this MPI library may not be called from threads", "use one with MPI_THREAD_SERIALIZED"
        launched = next((os.environ[name] for name in LAUNCHER_SIZES if name in os.environ), "1")
        if self.ranks.size == 1 and launched != "1":
            cause = f"{launched} ranks were started, but {MPI.get_vendor()[0]} sees only this one"
            return cause, "use the mpiexec of that library, or the --mpi option of srun that it supports"
        return self

    def send(self, to: int, message: memoryview) -> None:
        if len(message) <= SHORT_BYTES:
            wait(self.ranks.Isend(message, to))
        else:
            wait(self.ranks.Issend(b"", to))
            self.ranks.Send(message, to)

    def receive(self, source: int, message: memoryview) -> None:
        if len(message) <= SHORT_BYTES:
            wait(self.ranks.Irecv(message, source))
        else:
            wait(self.ranks.Irecv(bytearray(), source))
            self.ranks.Recv(message, source)

    def broadcast(self, root: int, message: memoryview) -> None:
        if len(message) <= SHORT_BYTES:
            wait(self.ranks.Ibcast(message, root))
        else:
            wait(self.ranks.Ibarrier())
            self.ranks.Bcast(message, root)

    def leave(self, code: int) -> int:
        """Ends this rank's part in a job whose command ended with ``code``, and returns its own exit code."""
        rank, count, _ = self.numbers
        if code not in (0, STOPPED):
            self.abort()
        if code != STOPPED or count == 1:
            return code
        # A launcher kills the ranks that remain when one fails, and may then report their fate instead. So only
        # the first rank says that the work was stopped, once the others have gone.
        from mpi4py import MPI

        MPI.Finalize()
        if rank > 0:
            return 0
        time.sleep(1)
        return STOPPED

    def abort(self) -> None:
        """Ends all the ranks, if there are others."""
        if self.numbers[1] > 1:
            # A launcher drops the messages that it has not passed on yet.
            time.sleep(0.2)
            self.ranks.Abort(1)
