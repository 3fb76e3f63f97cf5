"""Compiles kernels for GPUs that are not here: ``python -m tests.engine.triton_targets NAME...``

A name is that of shipped weights, of a model, or "others". Each line gives a kernel's registers and
stack, which is where they spill. It needs a process of its own, since the interpreter of older
Tritons patches the language for good.
"""

import argparse
import os
import re
import subprocess
import tempfile
from functools import partial
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

import torchpde
from tests.engine.test_fusion import Pointwise, many_operations
from tests.engine.test_triton import QUICKER, every_operation, programs_of_model
from tests.models.catalogue import learning
from torchpde import PeronaMalik, Propagation
from torchpde._engine.backends.triton import codegen, compiler
from torchpde._engine.backends.triton.kernel import TritonKernel, plan_of
from torchpde._engine.backends.triton.operators import backend, launching
from torchpde._engine.backends.triton.wide import gather_source
from torchpde._engine.tracing import programs_of
from torchpde._graph.gather import backward_gathers, forward_gather
from torchpde._model import adapted, bind_call
from torchpde.models._names import MODELS
from torchpde.models._pretrained import shipped_names

TARGETS = {
    "sm_86": GPUTarget("cuda", 86, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
SMALLEST_SHARED_MEMORY = {"cuda": 101376, "hip": 65536}


def models_of(name):
    if name == "others":
        return [
            (Pointwise(every_operation), torch.float32),
            (Pointwise(many_operations), torch.float64),
            (learning(PeronaMalik, spatial_dims=3, dt=0.1, shared_edges=True), torch.float32),
        ]
    if name not in shipped_names():
        return [(learning(MODELS[name], **QUICKER.get(MODELS[name], {})), torch.float32)]
    models = [torchpde.pretrained(name)]
    if models[0].fusable and models[0].supports_volumes:
        models.append(torchpde.pretrained(name, spatial_dims=3))
    return [(model.requires_grad_(), torch.float32) for model in models]


def generated_kernels(model, dtype, target):
    sources = (
        codegen.pass_source(one.body, TritonKernel(program, dtype, "cuda", exact=False).is_quick)
        for program in programs_of_model(model, dtype)
        for backward in (False, True)
        for one in plan_of(program, backward).passes
    )
    for source in dict.fromkeys(sources):
        yield (
            f"pass of {source.text.count(chr(10))} lines",
            partial(compiler.build, source, dtype, target),
        )


def wide_kernels(target):
    offsets = [(0, 5), (-4, 0), (3, -2)]
    x, affinity = torch.rand(1, 2, 4, 5), torch.rand(1, 3, 4, 5)
    program = programs_of(bind_call(Propagation(offsets), x, None, affinity=affinity)).step.program
    for gather in (forward_gather(program, range(2, 5)), *backward_gathers(program, range(2, 5))):
        yield "gather", partial(compiler.build, gather_source(gather), torch.float32, target)


def operator_kernels(model, target, channels=(1, 3), backward=True, spectra=0):
    """Those that a call with so many spectra launches, found by a run that launches nothing."""
    found = {}

    def record(function, *arguments, grid, warmup, **options):
        given = dict(zip(function.arg_names, arguments, strict=True))
        signature, constants, aligned = {}, {}, {}
        for parameter in function.params:
            name, value = parameter.name, given[parameter.name]
            if parameter.is_constexpr or value is None:
                signature[name], constants[name] = "constexpr", value
            elif isinstance(value, torch.Tensor):
                signature[name] = f"*fp{8 * value.itemsize}"
                aligned[parameter.num,] = [["tt.divisibility", 16]]
            else:
                signature[name] = "i32"
        source = triton.compiler.ASTSource(function, signature, constants, aligned)
        S = constants["S"]
        label = f"{function.fn.__name__} C{S.channels} K{S.stencils}x{S.parts} F{S.features}"
        found[source.hash()] = label, partial(triton.compile, source, target, options)

    precision = launching.gpu_precision(True, target.backend == "cuda")
    with (
        mock.patch.object(triton.JITFunction, "run", record),
        mock.patch.object(launching, "_INTERPRETED", precision),
        mock.patch.object(compiler, "require_triton"),
        mock.patch.object(compiler, "on"),
        mock.patch.object(launching, "driver", **{"active.get_current_target": lambda: target}),
        mock.patch.object(backend, "run_self_test"),
        torch.set_grad_enabled(backward),
    ):
        for count in channels:
            x = torch.zeros(2, count, *[4] * model.spatial_dims, requires_grad=True)
            spectrum = torch.ones_like(x[:spectra]) if spectra else None
            fused = adapted(model, backend="triton")
            fused.takes_spectrum = True
            u = fused(x, 0.1, spectrum=spectrum)
            if backward:
                u.sum().backward()
    return found.values()


def resources(binary):
    """Registers and bytes of stack."""
    if "cubin" not in binary.asm:
        return 0, 0
    with tempfile.NamedTemporaryFile() as file:
        file.write(binary.kernel)
        file.flush()
        tool = triton.knobs.nvidia.cuobjdump.path
        usage = subprocess.check_output([tool, "-res-usage", file.name], text=True)
    return tuple(int(re.search(rf"{word}:(\d+)", usage)[1]) for word in ("REG", "STACK"))


def report(name, arch, kernels):
    for label, build in kernels:
        start = sum(os.times()[:4])
        binary = build()
        seconds = sum(os.times()[:4]) - start
        assert binary.kernel.startswith(b"\x7fELF")
        assert (
            binary.metadata.shared <= SMALLEST_SHARED_MEMORY[TARGETS[arch].backend]
            or arch == "sm_90"
        )
        assert not re.search(r"\b(atom|red)\.", binary.asm.get("ptx", ""))
        print(name, arch, *resources(binary), f"{seconds:.1f}", label, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+")
    parser.add_argument("--targets", nargs="+", default=TARGETS, choices=TARGETS)
    parser.add_argument("--spectra", type=int, default=0, choices=range(3), help="for two images")
    args = parser.parse_args()
    print("name target registers stack seconds kernel")
    for name in args.names:
        for arch in args.targets:
            if name == "others":
                report(name, arch, wide_kernels(TARGETS[arch]))
            for model, dtype in models_of(name):
                if model.fusable:
                    report(name, arch, generated_kernels(model, dtype, TARGETS[arch]))
                else:
                    kernels = operator_kernels(model, TARGETS[arch], spectra=args.spectra)
                    report(name, arch, kernels)
