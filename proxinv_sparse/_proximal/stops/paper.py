"""The paper's stop: a small gradient, a small step, or both."""

from collections.abc import Iterator

import numpy as np

from ..._algebra.status import AT_PRECISION_LIMIT, Status
from ..task import Block, Goal
from .stop import Progress, Stop, Verdict


class GradientAndStep(Stop):
    @classmethod
    def applies(cls, goal: Goal, block: Block) -> bool:
        return goal.stops_like_the_paper

    def met(self, progress: Progress) -> Iterator[Verdict]:
        gtol, xtol, iterate, block = self.goal.gtol, self.goal.xtol, self.iterate, self.block
        met = np.ones(iterate.columns.size, bool)
        if xtol is not None:
            met &= block.in_callers_units(progress.step_norm, -1, iterate.columns) <= xtol
            met &= ~progress.step.cut_short
        if gtol is not None:
            gradient = iterate.operator.space.norms(iterate.operator.adjoint.apply(iterate.residual.value))
            met &= block.in_callers_units(gradient, 1, iterate.columns) <= gtol
        yield met, Status.XTOL if gtol is None else Status.GTOL if xtol is None else Status.GTOL_AND_XTOL

    def hopeless(self, progress: Progress) -> Iterator[Verdict]:
        if self.block.noise is None:
            yield self._has_stalled(progress.step_norm, progress.k), AT_PRECISION_LIMIT
