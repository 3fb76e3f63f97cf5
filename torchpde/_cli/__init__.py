"""The `torchpde` command. Each subcommand is a module with `configure(parser)` and `run(args)`."""

import argparse
import importlib
import io
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from torchpde import __version__
from torchpde._util.interrupts import orderly_termination
from torchpde._util.messages import describe, say, say_error

COMMANDS = (
    "denoise",
    "estimate",
    "inpaint",
    "tune",
    "evaluate",
    "models",
    "demo",
    "export",
    "check",
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        say(f"error: {message} (see `{self.prog} --help`)")
        self.exit(2)


def _parser(argv: Sequence[str]) -> argparse.ArgumentParser:
    parser = _Parser(prog="torchpde", description="Denoise images with diffusion PDEs.")
    parser.add_argument("--version", action="version", version=f"torchpde {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    # A command does not wait for the imports of the others.
    for name in argv[:1] if argv and argv[0] in COMMANDS else COMMANDS:
        module = importlib.import_module(f"{__name__}.{name}")
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.configure(command)
        command.set_defaults(run=module.run)
    return parser


def _escape_what_cannot_be_printed() -> None:
    """A pipe on Windows is in cp1252 or the like, which lacks the symbols of the equations."""
    strict = ("strict", "surrogateescape")
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in strict:
        sys.stdout.reconfigure(errors="backslashreplace")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status: 0 done, 1 failed, 2 misused, 130 interrupted."""
    argv = sys.argv[1:] if argv is None else [str(word) for word in argv]
    _escape_what_cannot_be_printed()
    try:
        with warnings.catch_warnings(), orderly_termination():
            warnings.showwarning = lambda message, *_, **__: say(f"note: {message}")
            warnings.simplefilter("ignore", DeprecationWarning)  # they are meant for programmers
            args = _parser(argv).parse_args(argv or ["--help"])
            return args.run(args)
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except Exception as error:
        say_error(describe(error), error)
        return 1
