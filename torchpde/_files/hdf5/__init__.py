"""One dataset of an HDF5 file, by h5py, read and written chunk by chunk through Dask."""

from torchpde._files.hdf5.isolation import linked_files
from torchpde._files.hdf5.reading import read
from torchpde._files.hdf5.writing import check_replaceable, write

__all__ = ["check_replaceable", "linked_files", "read", "write"]
