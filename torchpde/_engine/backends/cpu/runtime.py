"""A compiled runtime with a program's steps, and the plan of a launch of it."""

import ctypes
import math
from typing import NamedTuple

from torchpde._engine.backends.cpu import cache_tiles
from torchpde._engine.backends.cpu.cache_tiles import Memory, Replay, Task
from torchpde._engine.backends.cpu.codegen import Variant
from torchpde._engine.backends.cpu.launch import Launch, triple
from torchpde._engine.backends.cpu.step_code import StepCode


class Layout(NamedTuple):
    """All that a plan depends on, apart from the steps."""

    shape: tuple[int, ...]
    table_shape: tuple[int, ...]
    table_strides: tuple[int, ...]
    threads: int


def tiles_of(launch: Launch) -> int:
    """How many a plane has."""
    return math.prod(-(-size // tile) for size, tile in zip(launch.size, launch.tile, strict=True))


class Runtime:
    def __init__(self, library: ctypes.CDLL, variant: Variant, codes: list[StepCode]):
        """`codes` are the forward step, and for the backward pass its adjoint."""
        self.variant, self.codes, self.library = variant, codes, library
        self.entry = library.pull_back if variant.backward else library.advance
        self.width: int = library.vector_width()
        self.cells_per_pixel = self.width if variant.interleaved else 1
        library.scratch_bytes.restype = ctypes.c_longlong

    def plan(self, layout: Layout, steps: int, at_once: bool) -> Launch:
        """A launch that lacks only the addresses of its data. It may take fewer of the steps."""
        batch, channels, *shape = layout.shape
        program = self.codes[0].program
        group = channels if program.mixes_channels else 1
        launch = Launch(batch=batch, channels=channels, pixels=math.prod(shape), group=group)
        launch.size = size = self._in_cells(triple(shape, 1))
        launch.reach = reach = self._in_cells(triple(program.reach, 0))
        launch.outer, launch.forward = int(len(shape) < 3), self.codes[0].step_for(shape)
        runs, run = (batch, channels) if self.variant.channels_last else (1, batch * channels)
        groups = runs * -(-run // (group * self.cells_per_pixel))
        task = Task(size, reach, groups, steps, at_once, layout.threads)
        cell = group * self.codes[0].dtype.itemsize
        if self.variant.backward:
            launch.adjoint = self.codes[1].step_for(shape)
            self._plan_backward(launch, task, cell)
        else:
            self._plan_forward(launch, task, cell)
        launch.tile[2] += -launch.tile[2] % self.cells_per_pixel
        both = launch.forward, launch.adjoint
        launch.ghost = tuple(map(max, *(step.ghost for step in both)))
        launch.ring, launch.drift = max(s.ring for s in both), max(s.drift for s in both)
        launch.buffers += sum(step.buffers for step in both)
        launch.rings = launch.rings or 1
        launch.tasks = groups * tiles_of(launch)
        strides = zip(layout.table_strides[:3], layout.table_shape, strict=False)
        launch.uniform_count = layout.table_shape[-1]
        launch.uniform_stride = tuple(stride * (count > 1) for stride, count in strides)
        launch.scratch_stride = self.library.scratch_bytes(ctypes.byref(launch))
        return launch

    def _in_cells(self, pixels: cache_tiles.Triple) -> cache_tiles.Triple:
        return pixels[0], pixels[1], pixels[2] * self.cells_per_pixel

    def _plan_forward(self, launch: Launch, task: Task, cell: int) -> None:
        step, code = launch.forward, self.codes[0]
        can_stream = step.ring and not code.loop and launch.outer == 1
        streamed = code.as_stream.ring * cell if can_stream else 0
        memory = Memory(step.buffers * cell, step.ring * cell, streamed, bool(code.loop))
        launch.tile, launch.steps = tile, depth = cache_tiles.choose(task, code.work, memory)
        if streamed and depth == 1:
            launch.forward = code.as_stream
        if code.loop:
            height = min(tile[1] + 2 * depth * task.reach[1], task.size[1])
            launch.pace, launch.window, launch.rings = cache_tiles.wave(code.loop, height, depth)

    def _plan_backward(self, launch: Launch, task: Task, cell: int) -> None:
        (forward, adjoint), states = self.codes, launch.forward.results
        memory = Memory(launch.adjoint.buffers * cell, launch.adjoint.ring * cell, 0, False)
        replay = Replay(forward.work, states * cell)
        launch.tile, launch.steps = cache_tiles.choose(task, adjoint.work, memory, replay)
        launch.buffers = states * (launch.steps - 1)
