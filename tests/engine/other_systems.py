"""Building kernels for another system, and replaying a call there, in a program without Python."""

import ctypes
import re
import subprocess

import torch

from torchpde._engine.backends.cpu import codegen, compiler, launch
from torchpde._engine.backends.cpu.kernel import CpuKernel
from torchpde._engine.backends.cpu.toolchain import Toolchain, zig

SYSTEMS = {
    "x86_64-windows-gnu": ("win32", "-march=x86_64_v3"),
    "aarch64-windows-gnu": ("win32", "-mcpu=baseline"),
    "x86_64-macos": ("darwin", "-mcpu=baseline"),
    "aarch64-macos": ("darwin", "-mcpu=baseline"),
    "aarch64-linux-gnu": ("linux", "-mcpu=baseline"),
}
MAIN = """
EXPORT void work(Index, Index, Launch*);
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


class Recording:
    """One step forward and back on this machine, and the same as the text of a C++ program."""

    def __init__(self, kernel: CpuKernel, images, table):
        kernel.compile(backward=True)
        self.kernel, self.arrays, self.lines, self.calls = kernel, {}, [], []
        text = kernel.forward_source.text + kernel.backward_source.text
        for kind in ("forward", "backward", "loop"):
            functions = re.findall(rf"EXPORT {kind.upper()}\((\w+)\)", text)
            self.lines += [f"EXPORT {kind.upper()}({function});" for function in functions]
            listed = "".join(f"(void*){function}, " for function in functions)
            self.lines.append(f"void* {kind}[] = {{{listed}nullptr}};")
        count = len(kernel.schedule.results)
        cotangents = [torch.rand_like(images[0]) for _ in range(count)]
        zeros = [torch.zeros_like(images[0]) for _ in range(count + len(images))]
        self._launch(images, table, out=zeros[:count])
        self._launch(images, table, out=cotangents, in_gradient=zeros[count:])
        self.calls += [f"print({self._array(t)}, {t.nbytes});" for t in zeros]
        gradients = [torch.zeros_like(image) for image in images]
        kernel.pull_back(images, table, 0, cotangents, gradients)
        self.expected = torch.stack([*kernel.advance(images, table, range(1)), *gradients])

    def _array(self, tensor):
        if id(tensor) not in self.arrays:
            name = f"array{len(self.arrays)}"
            self.arrays[id(tensor)] = name, tensor
            values = ", ".join(value.hex() for value in tensor.flatten().tolist())
            self.lines.append(f"T {name}[] = {{{values}}};")
        return self.arrays[id(tensor)][0]

    def _launch(self, images, table, **lists):
        backward = "in_gradient" in lists
        made, name = self.kernel._plan_for(images, table, 1, backward), f"job{len(self.calls)}"
        self.lines += [
            f"Launch {name};",
            f"alignas(64) char {name}_scratch[{made.scratch_stride}];",
        ]
        sums = made.tasks * made.group * made.uniform_count
        self.lines.append(f"double {name}_uniform_gradient[{sums}];")
        fields = {field: f"{name}_{field}" for field in ("scratch", "uniform_gradient")}
        fields["uniforms"] = self._array(table)
        fields |= {kind: kind for kind in ("forward", "backward", "loop") if getattr(made, kind)}
        for field, tensors in (lists | {"sources": images}).items():
            listed = ", ".join(map(self._array, tensors))
            self.lines.append(f"T* {name}_{field}[] = {{{listed}}};")
            fields[field] = f"{name}_{field}"
        homes = made.results if made.loop else self.kernel.schedule.buffers
        lengths = {"code": made.code_size, "homes": 2 * homes}
        lengths |= dict.fromkeys(("result_slots", "result_inputs", "result_lags"), made.results)
        for field, kind in launch.Launch._fields_:
            value = getattr(made, field)
            if kind is ctypes.c_longlong:
                fields[field] = value
            elif issubclass(kind, ctypes.Array):
                fields |= {f"{field}[{axis}]": n for axis, n in enumerate(value)}
            elif field in lengths and value:
                listed = ", ".join(map(str, value[: lengths[field]]))
                self.lines.append(f"Index {name}_{field}[] = {{{listed}}};")
                fields[field] = f"{name}_{field}"
        self.calls += [f"{name}.{field} = {value};" for field, value in fields.items()]
        for colour in range(8 if backward else 1):
            self.calls.append(
                f"{name}.colour = {colour}, {name}.next_task = 0, work(0, 0, &{name});"
            )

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
