"""What a stop decides."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ..._algebra.status import Failure, Status
from ..._algebra.step import InnerStep, Stepper
from ..loop import Iterate
from ..setup import Setup
from ..task import Block, Goal

#: Which of the current columns end, and why.
Verdict = tuple[ndarray | bool, Status | Failure]

# Automatic steps converge at once or not at all, so each must gain this much, within this many steps.
_GAIN, _STEPS_TO_GAIN = 0.7, 2
# The caller's steps may be slow. They get this many without any gain, and half of those already taken.
_SLOW_STEPS_TO_GAIN = 20


@dataclass(frozen=True)
class Progress:
    """A step's effect on the columns that took it."""

    k: int
    step: InnerStep
    step_norm: ndarray
    tolerance: ndarray  #: the right side of the inner rule
    error: ndarray
    floor: ndarray  #: the part of `error` that further steps will not remove


class Stop:
    """This one never stops, which is what `proximal_steps` wants."""

    #: Whether the answer is the iterate at which it stops, and not the one with the least error bound.
    wants_iterate = True

    def __init__(self, setup: Setup, block: Block, goal: Goal, iterate: Iterate) -> None:
        self.setup, self.block, self.goal, self.iterate = setup, block, goal, iterate
        self._best, self._improved_at = np.full(block.width, np.inf), np.zeros(block.width, int)
        #: Half of `atol` is left to the forms that wrap this solve.
        self.absolute_tolerance = block.in_our_units(goal.atol / 2) if goal.atol else np.zeros(block.width)

    @classmethod
    def applies(cls, goal: Goal, block: Block) -> bool:
        return False

    @property
    def tolerance(self) -> ndarray:
        """The error that each current column may have."""
        absolute = self.absolute_tolerance[self.iterate.columns]
        return np.maximum(self.goal.rtol * self.iterate.size, absolute)

    def shift(self, k: int) -> float | None:
        """1/μ, if this stop chooses it and the caller does not."""
        return None

    def accuracy(self, remaining: float) -> float:
        """The unit of length in Luque's rule, relative to x."""
        return self.goal.rtol

    def stepper(self) -> Stepper:
        return self.setup.stepper

    def at_start(self) -> Iterator[Verdict]:
        return iter(())

    def met(self, progress: Progress) -> Iterator[Verdict]:
        return iter(())

    def hopeless(self, progress: Progress) -> Iterator[Verdict]:
        return iter(())

    def _has_stalled(self, measure: ndarray, k: int) -> ndarray:
        at, slow = self.iterate.columns, self.goal.follows_paper
        improved = measure < (1.0 if slow else _GAIN) * self._best[at]
        self._best[at[improved]], self._improved_at[at[improved]] = measure[improved], k
        return k - self._improved_at[at] >= (_SLOW_STEPS_TO_GAIN + k // 2 if slow else _STEPS_TO_GAIN)
