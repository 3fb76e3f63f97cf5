"""Kernels for the CPU that take the place of the learned steps' operators.

`steered_flux` is five small matrix products with pointwise work between them, which a trace cannot
hold. `flux.cpp` runs it row by row, so that nothing but the edge field leaves the cache.
"""
