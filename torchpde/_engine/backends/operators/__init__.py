"""Kernels for the CPU of the operators in `_numerics`, forward and backward.

These are small matrix products with pointwise work between them, which a trace cannot hold. A
kernel takes a few cells at a time through all of that, so that only its results leave the cache.
"""
