"""Small copies of an image in a file's metadata, which would go on showing the old pixels."""

import re

NOTE = "its preview is dropped, as it shows the old pixels"

# How PNG and JPEG begin, and the tag of DICOM's pixel data.
_SIGNATURES = re.compile(rb"\x89PNG\r\n|\xff\xd8\xff[\xdb\xe0\xe1]|\xe0\x7f\x10\x00")


def has_preview_name(name: str) -> bool:
    """Whether a member of an HDF5 file or a Zarr store is called a thumbnail or a preview."""
    return bool(re.search(r"thumbnail|(?<![a-z])preview", name.lower()))


def holds_picture(content: bytes) -> bool:
    """Whether a block of bytes whose meaning we do not know has a picture in it."""
    return bool(_SIGNATURES.search(content))
