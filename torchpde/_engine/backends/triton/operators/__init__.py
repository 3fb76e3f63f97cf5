"""Triton's kernels of the operators in `_numerics`, forward and backward.

A program takes a block of cells through several matrix products and the pointwise work between
them. Fields have their planes last, so a block of a field is a matrix with a row for each cell.
Only `backend` and `self_test` can be imported without Triton.
"""
