"""What the driver needs of a Krylov method. Arrays of numbers have one entry per column."""

from abc import ABC, abstractmethod

import numpy as np
from numpy import ndarray

from .._algebra.space import Space
from .._algebra.step import Descent
from .._runtime.budget import Budget

# By about this many decades a residual falls before the bound on the error meets the usual tolerance.
_DECADES = 11
# A method that stands still is taken to gain this many, since plateaus end.
_LEAST_GAIN = 0.5


class KrylovMethod(ABC):
    #: The most iterations between two looks at the rule.
    longest_stride = 1
    #: Whether a finished column saves no work, so that all wait for the last.
    ends_together = False
    #: By about this factor its bound may exceed the error.
    looseness = 100.0
    descent: Descent | None = None

    def __init__(self, space: Space, width: int) -> None:
        self.space, self.iteration = space, 0
        self.live = np.ones(width, bool)
        self.stuck = np.zeros(width, bool)  #: rounding keeps these live columns from getting further
        self.trace: list[tuple[int, float]] = []

    @abstractmethod
    def iterate(self) -> bool:
        """One iteration. Returns whether some column is stuck."""

    @property
    @abstractmethod
    def step(self) -> ndarray:
        """Δ so far."""

    @property
    @abstractmethod
    def step_size(self) -> ndarray: ...

    @abstractmethod
    def error(self) -> ndarray:
        """A bound on ‖Δ - exact step‖, were there no rounding."""

    @abstractmethod
    def rounding_errors(self) -> tuple[ndarray, ndarray]:
        """Bounds on what rounding added to Δ, and on the part of that in the null space."""

    def measured_rounding(self) -> ndarray | float:
        """The first of those from the true residual, which is dearer than a model and often far smaller."""
        return np.inf

    @abstractmethod
    def relative_residuals(self) -> ndarray: ...

    def predicted_iterations(self) -> float:
        """How many a solve will take in all, at the rate of the later half of those so far."""
        iterations, residuals = np.array([(0, 1.0), *self.trace]).T
        decades = -np.log10(np.maximum(np.fmin.accumulate(residuals), 1e-300))
        gained = decades[-1] - np.interp(self.iteration / 2, iterations, decades)
        return self.iteration * (1 + max(_DECADES - decades[-1], 0) / max(2 * gained, _LEAST_GAIN))

    def smallest_ritz(self) -> float:
        return np.inf

    def narrow(self) -> bool:
        """Drop the columns that are not live, if that saves work. Returns whether it did."""
        return False

    def current_fall(self) -> ndarray:
        """The relative residuals as far as they are known between two looks, with no work or side effect."""
        return self.relative_residuals()

    def advance(self, budget: Budget) -> None:
        """Iterate up to the next look at the rule, or as far as the budget's count allows."""
        # A look costs about as much as a cheap iteration, and a late one wastes at most a twelfth.
        for _ in range(min(self.longest_stride, 1 + self.iteration // 12)):
            self.iteration += 1
            is_stuck = self.iterate()
            if budget.watch:
                budget.watch.iterated(budget.phase, float(self.current_fall()[self.live].max()))
            if is_stuck or self.iteration >= budget.iterations:
                break
        self.note_progress()

    def note_progress(self) -> None:
        self.trace.append((self.iteration, float(self.relative_residuals()[self.live].max())))
