"""One program as C++, and the ways in which the runtime can take its step."""

import ctypes
from collections.abc import Sequence
from functools import cached_property, partial

import torch

from torchpde._engine.backends.cpu import cache_tiles, codegen, compiler, launch
from torchpde._engine.backends.cpu.launch import Step, integers
from torchpde._engine.backends.cpu.one_loop import one_loop
from torchpde._engine.backends.cpu.sweep import plan_sweep
from torchpde._graph.node import Node, Pointwise, Uniform
from torchpde._graph.program import Program
from torchpde._graph.schedule import Stage, schedule


def _cost(node: Node) -> int:
    return node.operation.cost if isinstance(node, Pointwise) else not isinstance(node, Uniform)


class StepCode:
    def __init__(
        self, name: str, program: Program, dtype: torch.dtype, quick: bool, interleaved: bool
    ):
        self.program, self.dtype, self.schedule = program, dtype, schedule(program)
        self.stages = [step for step in self.schedule.steps if isinstance(step, Stage)]
        self.formulas = list(dict.fromkeys(stage.formula for stage in self.stages))
        self.loop = one_loop(name, program, quick, interleaved)
        self.names = [name] if self.loop else [f"{name}{i}" for i in range(len(self.formulas))]
        if self.loop:
            functions = [self.loop.source]
        else:
            functions = list(
                map(partial(codegen.stage_source, quick=quick), self.names, self.formulas)
            )
        self.source = codegen.library_source(functions, dtype, quick)

    def step_for(self, shape: Sequence[int]) -> Step:
        """The best way for images of this shape. The source has to be compiled."""
        if self.loop:
            return self._as_one_loop
        return self._as_sweep if cache_tiles.is_worth_sweeping(shape) else self._by_stages

    @cached_property
    def as_stream(self) -> Step:
        return self._sweep(streams=True)

    @cached_property
    def work(self) -> cache_tiles.Work:
        program, stages = self.program, self.stages
        images = sum(i < program.inputs for i in program.live) + len(program.evolving)
        accesses = sum(len({b for b, _ in stage.reads}) + 2 * len(stage.writes) for stage in stages)
        return cache_tiles.Work(
            operations=sum(_cost(node) for stage in stages for node in stage.formula.nodes) // 2,
            accesses=self.loop.ring + images if self.loop else accesses,
            images=images,
            instructions=1 if self.loop else len(self.schedule.steps),
        )

    @cached_property
    def _functions(self) -> ctypes.Array:
        library = compiler.library(self.source)
        return integers([ctypes.cast(library[name], ctypes.c_void_p).value for name in self.names])

    @cached_property
    def _as_one_loop(self) -> Step:
        assert self.loop
        return Step(**launch.by_one_loop(self.program, self.loop), functions=self._functions)

    @cached_property
    def _by_stages(self) -> Step:
        fields = launch.by_stages(self.schedule, self.program, self.formulas)
        return Step(**fields, functions=self._functions)

    @cached_property
    def _as_sweep(self) -> Step:
        return self._sweep(streams=False)

    def _sweep(self, streams: bool) -> Step:
        sweep = plan_sweep(self.schedule, self.program, streams)
        fields = launch.by_sweep(self.schedule, self.program, self.formulas, sweep)
        return Step(**fields, functions=self._functions)
