"""When compiling pays."""

from dataclasses import dataclass

from torchpde._engine.problem import Problem
from torchpde._util.tensors import may_be_recomputed


@dataclass
class Rent:
    """The time that calls have taken for want of some kernels.

    The future is unknown, so this is the rule for renting skis or buying them: stay eager until
    that has cost as much as compiling. No sequence of jobs then takes over twice its best time.
    """

    seconds: float = 0.0

    def should_compile(self, problem: Problem, without: float, to_compile: float) -> bool:
        """Given the seconds that this call would take without the kernels, and to compile them."""
        # A recomputation has to take the route of its forward pass, so neither may wait and see.
        if problem.backend != "auto" or may_be_recomputed():
            return True
        self.seconds += without
        return self.seconds >= to_compile
