"""`denoise` and its parts: axes, values, statistics, tiles and Dask."""
