"""One-line messages for the terminal."""

import os
import sys
import traceback
from typing import NamedTuple


class Option(NamedTuple):
    """An option that a message names: a keyword in Python, and a flag on the command line."""

    name: str
    value: str | float | None = None

    @property
    def keyword(self) -> str:
        value = f'"{self.value}"' if isinstance(self.value, str) else self.value
        return self.name if value is None else f"{self.name}={value}"

    @property
    def flag(self) -> str:
        flag = "--" + self.name.replace("_", "-")
        return flag if self.value is None else f"{flag} {self.value}"


class Message(str):
    """The text of an error or a warning, which also knows how a command spells its options."""

    for_command: str

    def __new__(cls, *parts: str | Option) -> "Message":
        text = "".join(part.keyword if isinstance(part, Option) else part for part in parts)
        message = super().__new__(cls, text)
        message.for_command = "".join(
            part.flag if isinstance(part, Option) else as_options(part) for part in parts
        )
        return message


def describe(error: BaseException) -> str:
    """The cause of an error in words, without Python's decoration."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, ValueError | TypeError | OSError | ImportError) and str(error):
        return as_options(error.args[0] if len(error.args) == 1 else error)
    return f"{type(error).__name__}: {error}".removesuffix(": ")


def as_options(message: object) -> str:
    """A message as a command prints it."""
    return message.for_command if isinstance(message, Message) else str(message)


def describe_for(file: os.PathLike[str], error: BaseException) -> str:
    """Why a command failed on a file, without the file's name in front."""
    return describe(error).removeprefix(f"{file}: ")


def printable(text: str) -> str:
    """One line. File names may hold line breaks, terminal escapes and bytes of another encoding."""
    line = " ".join(part.strip() for part in text.splitlines())
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)


def say_error(message: str, error: BaseException) -> None:
    """Report an error in one line, after its traceback if TORCHPDE_TRACEBACK asks for that."""
    if os.environ.get("TORCHPDE_TRACEBACK"):
        traceback.print_exception(error)
    say(f"error: {message}")


def say(message: str) -> None:
    """Print one line on stderr, above any progress bar."""
    from tqdm import tqdm

    tqdm.write(f"torchpde: {printable(message)}", file=sys.stderr)
