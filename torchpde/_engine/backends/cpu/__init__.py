"""Kernels for the CPU.

`codegen` prints a program's stages as C++, and `compiler` builds them with a `toolchain`. The fixed
runtime in `cpp/` runs them as a `launch` says: on the tiles that `cache_tiles` chooses, in the
order that `sweep` plans, and on torch's `threads`.
"""
