"""Compiles kernels for GPUs that are not here: ``python -m tests.engine.triton_targets NAME...``

It needs a process of its own, since the interpreter of older Tritons patches the language for good.
"""

import sys

import torch
from triton.backends.compiler import GPUTarget

from tests.engine.test_fusion import Pointwise, many_operations
from tests.engine.test_triton import QUICKER, every_operation, passes_of
from tests.models.catalogue import learning
from torchpde import PeronaMalik
from torchpde._engine.backends.triton import codegen, compiler
from torchpde.models._names import MODELS

TARGETS = [GPUTarget("cuda", 80, 32), GPUTarget("cuda", 90, 32), GPUTarget("hip", "gfx942", 64)]


def cases(name):
    if name != "others":
        return [(learning(MODELS[name], **QUICKER.get(MODELS[name], {})), torch.float32)]
    return [
        (Pointwise(every_operation), torch.float32),
        (Pointwise(many_operations), torch.float64),
        (learning(PeronaMalik, spatial_dims=3, dt=0.1, shared_edges=True), torch.float32),
    ]


if __name__ == "__main__":
    for name in sys.argv[1:]:
        sources = {
            (codegen.pass_source(one.body), dtype)
            for model, dtype in cases(name)
            for backward in (False, True)
            for one in passes_of(model, dtype, backward)
        }
        for target in TARGETS:
            for source, dtype in sources:
                binary = compiler.build(source, dtype, target)
                assert binary.kernel.startswith(b"\x7fELF")
                assert "div.full" not in binary.asm.get("ptx", "")
            print(name, target.arch, len(sources))
