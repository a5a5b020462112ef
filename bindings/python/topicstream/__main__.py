"""The ``topicstream`` program."""

import signal
import sys

from . import _mpi, _native


def main() -> None:
    """Runs the program, which then handles all signals itself."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    world = _mpi.World()
    code = 1
    try:
        code = _native.run_command_line(["topicstream", *sys.argv[1:]], world.join)
    finally:
        code = world.leave(code)
    sys.exit(code)


if __name__ == "__main__":
    main()
