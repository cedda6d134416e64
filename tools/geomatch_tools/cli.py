"""The `geomatch` command: runs a subcommand, and turns failures into a line and a status."""

import atexit
import gc
import io
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from geomatch_storage import StoreError
from geomatch_tools.arguments import build_parser
from geomatch_tools.terminal import say
from geomatch_tools.termination import unwinding_on_sigterm

BAD_INPUT = 2
# A shell reports death by a signal as this plus the signal's number.
_SIGNALLED = 128
_SIGPIPE = 13


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if argv is None:  # the process is ours, and a last search for cycles takes a fifth of a second
        atexit.register(gc.freeze)
    args = build_parser().parse_args(argv)
    try:
        with _plain_warnings() as args.warnings, unwinding_on_sigterm():
            status = int(args.run(args))
            sys.stdout.flush()
            return status
    except KeyboardInterrupt as interrupt:
        say("interrupted", str(interrupt) or "stopped by SIGINT")
        return _SIGNALLED + int(getattr(interrupt, "signal", signal.SIGINT))
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain at exit on flushing.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _SIGNALLED + _SIGPIPE
    except MemoryError:
        say("error", "out of memory; --memory SIZE makes a run spill to disk")
    except OSError as error:
        say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
    except (ValueError, StoreError) as error:
        say("error", error)
    return BAD_INPUT


@contextmanager
def _plain_warnings() -> Iterator[list[str]]:
    """Show each warning once, as a line without Python's file and source, and list them."""
    shown: list[str] = []

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.append(str(message))
            say("warning", message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield shown
