"""The ``topicstream`` program."""

import signal
import sys

from . import _native


def main() -> None:
    """Runs the program, which then handles all signals itself."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(_native.run_command_line(["topicstream", *sys.argv[1:]]))


if __name__ == "__main__":
    main()
