"""The contract between the proximal loop and the solvers that take its step."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy import ndarray

from .._runtime.budget import UNLIMITED, Budget
from .operator import Operator


@dataclass(frozen=True)
class Residual:
    """D - M X."""

    value: ndarray
    #: What rounding took from `value`. Offered only if that was summed in extended precision.
    tail: Callable[[], ndarray] | None = None

    def after(self, operator: Operator, delta: ndarray) -> "Residual":
        """The residual once X has moved by `delta`, summed in extended precision."""
        before, carried = self.value, 0.0 if self.tail is None else self.tail()
        value = operator.residual(before, delta, precise=True)
        if self.tail is not None:
            value += carried

        def tail() -> ndarray:
            fitted = before - value
            absorbed = fitted - before
            lost = (before - (fitted - absorbed)) - (value + absorbed)
            return operator.residual(fitted, delta, precise=True) + lost + carried

        return Residual(value, tail)


class Descent(Protocol):
    """What CG knows of its candidate beyond the error, for the rules of probes."""

    gradient_squares: ndarray
    misfit_squares: ndarray

    def gradient_noise(self) -> ndarray: ...

    def energy(self, Z: ndarray) -> ndarray: ...


@dataclass
class Candidate:
    """An approximation to the step Δ, offered to an inner rule. Arrays have one entry per column."""

    columns: ndarray  #: which columns of the block these are
    delta: ndarray
    size: ndarray  #: ‖Δ‖
    error: ndarray  #: a bound on ‖Δ - exact step‖
    iterations: int
    descent: Descent | None = None


#: Given the numbers of some columns and the lengths of their steps, the errors that those may have.
Tolerance = Callable[[ndarray, ndarray], ndarray]


@dataclass(frozen=True)
class Rule:
    """Says which columns of a candidate are good enough."""

    accepts: Callable[[Candidate], ndarray]
    tolerance: Tolerance = lambda columns, size: np.full(size.size, np.inf)
    #: The step's error will be reported, so it is worth a little work to measure it.
    measured: bool = False

    @classmethod
    def within(cls, tolerance: Tolerance, measured: bool = False) -> "Rule":
        return cls(lambda step: step.error <= tolerance(step.columns, step.size), tolerance, measured)


#: For a step that is wanted as cheaply as it can be had.
ANY_STEP = Rule(lambda candidate: candidate.size >= 0)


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
    #: The step's length in the metric of its proximal term, if that is not the plain one.
    metric_length: ndarray | None = None
    #: Its length when the rule was applied, if it has been shortened since.
    full_length: ndarray | None = None
    #: Its length before a null part was projected out. An inexact basis leaves a share of that behind.
    unprojected_length: ndarray | float = 0.0
    shift: float | None = None  #: the least 1/μ of its columns, if the stepper chose them

    @classmethod
    def of_factor(
        cls, delta: ndarray, error: ndarray, drift: ndarray, solves: int, met: ndarray
    ) -> "InnerStep":
        """Refinement goes on until the rule is `met` or rounding ends it."""
        return cls(delta, error, drift, np.full(met.size, solves), ~met, np.zeros(met.size, bool))


class Projector(ABC):
    """Orthogonal, onto the complement of a null space. It is false if that space is empty."""

    size: int | None = None  #: the dimension of the null space, if it is known
    #: Its vectors count as exact and it subtracts them in extended precision, so only what it leaves is
    #: in error.
    is_exact = False

    @abstractmethod
    def remove(self, X: ndarray, budget: Budget = UNLIMITED) -> ndarray:
        """Take the null space out of the block X, in place."""

    def removed_from(self, X: ndarray, budget: Budget = UNLIMITED) -> ndarray:
        """A copy of X without the null space. The second pass takes out what rounding left."""
        return self.remove(self.remove(np.array(X, order="C"), budget), budget)

    def __bool__(self) -> bool:
        return self.size != 0


class Stepper(Protocol):
    def step(self, residual: Residual, shift: float, rule: Rule, budget: Budget) -> InnerStep:
        """The proximal step with μ = 1 / shift from an iterate with this residual."""
        ...
