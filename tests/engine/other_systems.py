"""Building kernels for another system, and replaying a call there, in a program without Python."""

import ctypes
import subprocess
from unittest import mock

import torch

from torchpde._engine.backends.cpu import codegen, compiler, launch, threads
from torchpde._engine.backends.cpu.codegen import Variant
from torchpde._engine.backends.cpu.kernel import CpuKernel
from torchpde._engine.backends.cpu.toolchain import Toolchain, zig
from torchpde._graph.adjoint import cotangent_count

SYSTEMS = {
    "x86_64-windows-gnu": ("win32", "-march=x86_64_v3"),
    "aarch64-windows-gnu": ("win32", "-mcpu=baseline"),
    "x86_64-macos": ("darwin", "-mcpu=baseline"),
    "aarch64-macos": ("darwin", "-mcpu=baseline"),
    "aarch64-linux-gnu": ("linux", "-mcpu=baseline"),
}
MAIN = """
EXPORT void advance(Index, Index, Launch*);
EXPORT void pull_back(Index, Index, Launch*);
#ifdef _WIN32
extern "C" void* GetStdHandle(int);
extern "C" int WriteFile(void*, const void*, int, int*, void*);
extern "C" void ExitProcess(int);
static void print(const void* bytes, int n) { WriteFile(GetStdHandle(-11), bytes, n, &n, 0); }
#define EXIT ExitProcess(0)
#else
static void call(long number, long a, const void* b, long c) {
  register long x8 asm("x8") = number, x0 asm("x0") = a, x1 asm("x1") = (long)b, x2 asm("x2") = c;
  asm volatile("svc 0" : "+r"(x0) : "r"(x8), "r"(x1), "r"(x2) : "memory");
}
static void print(const void* bytes, int n) { call(64, 1, bytes, n); }
#define EXIT call(93, 0, 0, 0)
#endif
"""


def cross_toolchain(target):
    system, processor = SYSTEMS[target]
    return Toolchain(zig("-target", target, processor), system)


def cross_build(sources, target, folder):
    tools = cross_toolchain(target)
    libraries = [folder / f"library{i}{tools.suffix}" for i in range(len(sources))]
    for source, library in zip(sources, libraries, strict=True):
        compiler.build(source, tools, library)
    return libraries


def _numbers(record):
    """The fields of a record that hold no address."""
    fields = {}
    for field, kind in record._fields_:
        if kind is ctypes.c_longlong:
            fields[field] = getattr(record, field)
        elif issubclass(kind, ctypes.Array):
            fields |= {f"{field}[{axis}]": n for axis, n in enumerate(getattr(record, field))}
    return fields


class Recording:
    """One step forward and back on this machine, and the same as the text of a C++ program."""

    def __init__(self, kernel: CpuKernel, images, table):
        kernel.compile(backward=True)
        self.kernel, self.lines, self.calls = kernel, [], []
        for code in kernel.codes(Variant(backward=True)):
            kind = "LOOP" if code.loop else "FORMULA"
            self.lines += [f"EXPORT {kind}({name});" for name in code.names]
        slots = range(cotangent_count(kernel.program))
        cotangents = [torch.rand_like(images[0]) for _ in slots]
        launches, run = [], threads.run

        def recorded(work, record, count):
            launches.append(record._obj)
            run(work, record, count)

        with mock.patch.object(threads, "run", recorded):
            results = kernel.advance(images, table, range(1))
            gradients, _ = kernel.pull_back(images, table, range(1), cotangents, slots)
        outputs = [*results, *gradients.values()]
        self.names = {}
        for tensor in (table, *images, *cotangents, *outputs):
            values = tensor * 0 if any(tensor is output for output in outputs) else tensor
            numbers = (value.hex() for value in values.flatten().tolist())
            self.names[tensor.data_ptr()] = self._array("T", numbers)
        for entry, record in zip(("advance", "pull_back"), launches, strict=True):
            self._launch(entry, record)
        self.calls += [f"print({self.names[t.data_ptr()]}, {t.nbytes});" for t in outputs]
        self.expected = torch.stack(outputs)

    def _array(self, kind, values):
        name = f"array{len(self.lines)}"
        self.lines.append(f"{kind} {name}[] = {{{', '.join(map(str, values)) or 0}}};")
        return name

    def _launch(self, entry, record):
        name, kernel = f"{entry}_launch", self.kernel
        self.lines += [
            f"Launch {name};",
            f"alignas(64) char {name}_scratch[{record.scratch_stride}];",
        ]
        fields = _numbers(record) | {"scratch": f"{name}_scratch", "next_task": 0}
        fields["uniforms"] = self.names[record.uniforms]
        fields["sums"] = self._array(
            "double", [0] * record.tasks * record.group * record.uniform_count
        )
        codes = kernel.codes(Variant(backward=bool(record.sums)))
        for field, code in zip(("forward", "adjoint"), codes, strict=False):
            step = getattr(record, field)
            fields |= {f"{field}.{key}": value for key, value in self._step(step, code).items()}
        counts = {"sources": kernel.program.inputs, "out": step.results}
        counts |= {"cotangents": cotangent_count(kernel.program)} if record.sums else {}
        for field, count in counts.items():
            addresses = getattr(record, field)[:count]
            fields[field] = self._array("T*", [self.names.get(address, 0) for address in addresses])
        self.calls += [f"{name}.{field} = {value};" for field, value in fields.items()]
        self.calls.append(f"{entry}(0, 0, &{name});")

    def _step(self, step, code):
        fields = _numbers(step)
        fields["functions"] = self._array("void*", [f"(void*){name}" for name in code.names])
        homes = step.results if code.loop else code.schedule.buffers
        lengths = {"code": step.code_size, "homes": 2 * homes}
        lengths |= dict.fromkeys(("result_slots", "result_inputs", "result_lags"), step.results)
        for field, length in lengths.items():
            if values := getattr(step, field):
                fields[field] = self._array("Index", values[:length])
        return fields

    def replayed(self, target, emulator, folder):
        """What the program prints, when it is linked with the libraries for `target`."""
        libraries = cross_build(self.kernel.sources(backward=True), target, folder)
        head = codegen.prelude(self.kernel.dtype) + launch.DECLARATIONS + MAIN
        head = head.replace("__declspec(dllexport)", "")
        start = f'extern "C" void start() {{ {" ".join(self.calls)} EXIT; }}'
        (folder / "main.cpp").write_text("\n".join([head, *self.lines, start]), encoding="utf-8")
        command = [*cross_toolchain(target).command, "main.cpp", "-o", "main.exe", *libraries]
        command += ["-std=c++17", "-O1", "-ffreestanding", "-fno-exceptions", "-Wl,--entry,start"]
        if "windows" in target:
            command += ["-lkernel32", "-Wl,--subsystem,console"]
        else:
            command += ["-Wl,--dynamic-linker,/lib/ld-linux-aarch64.so.1", f"-Wl,-rpath,{folder}"]
        subprocess.run(command, cwd=folder, check=True)
        output = subprocess.check_output([*emulator, "main.exe"], cwd=folder, timeout=300)
        return torch.frombuffer(bytearray(output), dtype=self.kernel.dtype).view_as(self.expected)
