"""Why a file cannot be read, in words for its user."""

import json
import traceback

from torchpde._util.messages import describe


def cause_of(error: Exception) -> str:
    """A reader's own words, but not those in which Python tells where it stumbled."""
    if isinstance(error, OSError | MemoryError):
        return describe(error)
    if isinstance(error, json.JSONDecodeError):
        return "its metadata is damaged, and no longer JSON"
    is_pythons = type(error).__module__.partition(".")[0] in ("builtins", "struct", "numpy")
    line = traceback.extract_tb(error.__traceback__)[-1].line or ""
    if is_pythons and (not line.startswith("raise ") or isinstance(error, LookupError)):
        return "its header is damaged"
    return str(error) or "its header is damaged"
