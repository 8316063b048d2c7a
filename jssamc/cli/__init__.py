"""The `jssamc` command."""

import os
import signal
import sys
from collections.abc import Sequence

__all__ = ["main"]


def _interrupted(*_: object) -> None:
    """KeyboardInterrupt would be lost if it arose in an import or a callback of JAX's."""
    os.write(2, b"jssamc: interrupted.\n")
    os._exit(130)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0, 2 for bad input, or 130 after Ctrl-C."""
    if argv is None and signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
        signal.signal(signal.SIGINT, _interrupted)
    from . import arguments, commands, process  # only now, as JAX takes a second to import

    args = arguments.parser().parse_args(argv)
    if argv is None:
        process.configure()
    try:
        {"changepoint": commands.analyse_file, "demo": commands.demo}[args.command](args)
        sys.stdout.flush()
    except BrokenPipeError:  # as with `| head`; Python would complain again when it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (OSError, ValueError) as error:
        print(f"jssamc: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("jssamc: interrupted.", file=sys.stderr)
        return 130
    return 0
