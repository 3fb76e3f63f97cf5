"""Zarr arrays and OME-Zarr images, read and written chunk by chunk through Dask."""

from torchpde._files.zarr.reading import linked_files, read
from torchpde._files.zarr.writing import write

__all__ = ["linked_files", "read", "write"]
