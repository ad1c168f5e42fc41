"""The ``torchfruc`` command.

A subcommand is a module whose ``add_parser(subparsers)`` sets ``run``, a function from the parsed
arguments to an exit status. It imports torch and PyAV inside ``run``, so that ``--help`` is quick.
"""

import argparse
import importlib
import signal
from collections.abc import Sequence
from typing import NoReturn

from torchfruc.cli.console import (
    INTERRUPTED,
    MISTAKES,
    describe,
    exit_on_signals,
    one_line_warnings,
    say,
    unwind_on_signals,
)

__all__ = ["main"]

_COMMANDS = ("demo", "convert", "evaluate", "inspect", "warmup")

_EXAMPLES = """\
examples:
  torchfruc demo
  torchfruc convert in.mp4 out.mp4 --factor 2
  torchfruc eval clips/*.mp4 --method paper fast quality
  torchfruc inspect in.mp4 --frame 60
  torchfruc warmup
  torchfruc convert --help
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        say(f"torchfruc: error: {message} (see '{self.prog} --help')")
        self.exit(2)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line on `argv` (default: the process's) and return the exit status."""
    parser = _Parser(
        prog="torchfruc",
        description="Frame rate up-conversion by classical motion compensation.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        importlib.import_module(f"torchfruc.cli.{command}").add_parser(subparsers)
    try:
        args = parser.parse_args(argv)
        # With `argv`, another program is calling, and the process is not ours to end.
        if argv is None and getattr(args, "exits_on_signals", False):
            exit_on_signals()
        with one_line_warnings(), unwind_on_signals():
            return args.run(args) or 0
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        say(INTERRUPTED)
        return 128 + signal.SIGINT
    except MISTAKES as error:
        say(f"torchfruc: error: {describe(error)}")
        return 1
