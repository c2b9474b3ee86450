"""What a form offers."""

from collections.abc import Iterator
from typing import Protocol

from numpy import ndarray

from .._proximal.task import Block, Goal, Outcome, Record
from .._runtime.budget import Budget


class Form(Protocol):
    """Turns a block into that of the problem it wraps, and brings x and its error back."""

    def solve(self, block: Block, goal: Goal, budget: Budget) -> Outcome: ...

    def steps(self, block: Block, goal: Goal, budget: Budget) -> Iterator[tuple[Record, ndarray]]: ...
