"""The header of NRRD. pynrrd parses its fields, once they are spelled in the one way it knows."""

import io
import re
from typing import Any, NamedTuple

from torchpde._files import payload
from torchpde._util.extras import require

nrrd = require("nrrd", "itk")

REQUIRED = ("type", "dimension", "sizes", "encoding")
# The fields that we use. Their names may be in any case, and with or without the spaces.
_WORDS = ("type", "encoding", "endian", "space", "kinds", "space directions", "space origin")
_OTHERS = ("dimension", "sizes", "spacings", "units", "space units", "line skip", "byte skip")
_NAMES = {name.replace(" ", ""): name for name in (*_WORDS, *_OTHERS)}


class Header(NamedTuple):
    lines: list[bytes]  # after the first
    fields: dict[str, Any]
    data_file: str | None


def read_header(file: io.BufferedReader) -> Header:
    """It ends at the pixels, or at the list of their files."""
    source, lines = payload.header_lines(file), list[bytes]()
    if not re.fullmatch(rb"NRRD000\d\s*", next(source)):
        raise ValueError("it does not begin with NRRD and a version")
    fields, data_file = {}, None
    while line := next(source):
        name = field_name(line)
        value = line.partition(b":")[2].strip().decode(errors="surrogateescape")
        if name is None and not line.startswith(b"#") and b":=" not in line:
            raise ValueError(f"line {len(lines) + 2} of its header is no field")
        lines.append(line)
        if name == "datafile":
            data_file = value
            if value.split()[:1] == ["LIST"]:
                break
        elif name in _NAMES:
            if _NAMES[name] in fields:
                raise ValueError(f"its header has the field {_NAMES[name]} twice")
            fields[_NAMES[name]] = _parse(_NAMES[name], value)
    return Header(lines, fields, data_file)


def field_name(line: bytes) -> str | None:
    """Of `field: value`. It is None for a comment, and for a pair `key:=value`."""
    name, separator, _ = line.partition(b":")
    if not separator or b":=" in line.partition(b": ")[0] or line.startswith(b"#"):
        return None
    return name.replace(b" ", b"").lower().decode(errors="replace")


def _parse(name: str, value: str) -> Any:
    if name in _WORDS:
        value = re.sub(r"\([^()]*\)", lambda vector: f" {''.join(vector[0].split())} ", value)
        value = value.lower()
    try:
        # As text, since of bytes it keeps only ASCII, and would make metres of micrometres.
        return nrrd.read_header(["NRRD0005", f"{name}: {value}"])[name]
    except (ValueError, IndexError, nrrd.NRRDError):
        raise ValueError(f"its field {name} is damaged") from None
