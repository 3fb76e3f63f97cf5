"""Taking previews out of XMP, and out of any other text that carries a picture in Base64."""

import re

_THUMBNAILS = re.compile(rb"<(x[am]p:Thumbnails)\b[^<>]*(?<!/)>.*?(?:</\1\s*>|\Z)", re.S)
# A value that begins as JPEG, PNG, GIF, WebP or TIFF does. XML may escape its line breaks.
_PICTURE = re.compile(
    rb"(?<![^\"'>,])\s*+(?:/9j/|iVBORw0KGg|R0lGOD[dl]h|UklGR|SUkqA|TU0AK)"
    rb"(?:[A-Za-z0-9+/=\s]++|&#\w+;)++"
)


def without_previews(text: bytes) -> bytes:
    """The same text, without its thumbnails, depth maps and unedited originals."""
    return _PICTURE.sub(b"", _THUMBNAILS.sub(b"", text))
