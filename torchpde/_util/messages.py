"""One-line messages for the terminal."""

import os
import re
import sys
import traceback


def describe(error: BaseException) -> str:
    """The cause of an error in words, without Python's decoration."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, ValueError | TypeError | OSError | ImportError) and str(error):
        return str(error)
    return f"{type(error).__name__}: {error}".removesuffix(": ")


def as_options(message: str) -> str:
    """The library's messages name its keywords, where the user of a command has options."""
    message = re.sub(r'\b(nan|noise|dtype)="(\w+)"', r"--\1 \2", message)
    message = re.sub(r"\b(pass|lower|or) (sigma|strength)\b", r"\1 --\2", message)
    return message.replace("memory_limit", "--memory-limit")


def describe_for(file: os.PathLike[str], error: BaseException) -> str:
    """Why a command failed on a file, without the file's name in front."""
    return as_options(describe(error)).removeprefix(f"{file}: ")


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
