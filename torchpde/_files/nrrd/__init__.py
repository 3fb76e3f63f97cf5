"""NRRD, by pynrrd. A copy keeps the lines of the header as they are, with comments and all."""

from torchpde._files.nrrd.reading import linked_files, read
from torchpde._files.nrrd.writing import write

__all__ = ["linked_files", "read", "write"]
