"""The contract between the proximal loop and the solvers that take its step."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from numpy import ndarray

from .._krylov.systems import System
from .._runtime.budget import Budget


@dataclass(frozen=True)
class Residual:
    """D - M X."""

    value: ndarray
    #: What rounding took from `value`. Offered only if that was summed in extended precision.
    remainder: Callable[[], ndarray] | None = None


@dataclass
class Candidate:
    """An approximation to the step Δ, offered to an inner rule. Arrays have one entry per column."""

    columns: ndarray  #: which columns of the block these are
    delta: ndarray
    size: ndarray  #: ‖Δ‖
    error: ndarray  #: a bound on ‖Δ - exact step‖
    iterations: int
    system: System | None = None  #: the state of CG, if that is taking the step


#: Says which columns of a candidate are good enough.
InnerRule = Callable[[Candidate], ndarray]


@dataclass
class InnerStep:
    delta: ndarray
    error: ndarray  #: a bound on ‖Δ - exact step‖, rounding included
    drift: ndarray  #: the part of that which may lie in the null space, where no later step removes it
    iterations: ndarray
    floored: ndarray  #: rounding ended the step before the rule was met
    cut_short: ndarray  #: the budget did
    trace: list[tuple[int, float]] = field(default_factory=list)  #: (iteration, worst relative residual)
    smallest_ritz: Callable[[], float] | None = None  #: of the first column's Lanczos matrix


class Stepper(Protocol):
    def step(self, residual: Residual, shift: float, rule: InnerRule, budget: Budget) -> InnerStep:
        """The proximal step with μ = 1 / shift from an iterate with this residual."""
        ...
