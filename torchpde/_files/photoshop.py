"""Photoshop's image resources, which JPEG, TIFF and PNG files carry."""

import re

from torchpde._files import previews

# A signature, a number, and a name of even length.
_START = re.compile(rb"(?:8BIM|PHUT|AgHg|DCSR|MeSa)(..)(.)", re.S)
# Its two kinds of thumbnail, and its copies of the EXIF and XMP, which have their own.
_PREVIEWS = (1033, 1036, 1058, 1059, 1060)


def without_previews(resources: bytes) -> bytes:
    """The resources that hold no picture."""
    kept, at = [], 0
    while found := _START.match(resources, at):
        start = found.end() + (found[2][0] | 1) + 4
        size = int.from_bytes(resources[start - 4 : start])
        end = start + size + size % 2
        if int.from_bytes(found[1]) not in _PREVIEWS:
            kept.append(resources[at:end])
        at = end
    return b"".join(each for each in kept if not previews.holds_picture(each))
