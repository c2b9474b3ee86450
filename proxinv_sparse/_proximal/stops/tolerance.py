"""Stop when the error estimate is within rtol or atol, or has ceased to fall."""

from collections.abc import Iterator

import numpy as np

from ..._algebra.status import AT_PRECISION_LIMIT, Status
from ..task import Block, Goal, relative_error
from .stop import Progress, Stop, Verdict

# An error that is within this factor of its floor has little left to lose.
_NEAR_THE_FLOOR = 1.5


class Tolerance(Stop):
    wants_iterate = False

    @classmethod
    def applies(cls, goal: Goal, block: Block) -> bool:
        return block.noise is None and not goal.has_own_stop

    def accuracy(self, remaining: float) -> float:
        return self.goal.rtol / (1 + remaining) if remaining < np.inf else self.goal.rtol

    def met(self, progress: Progress) -> Iterator[Verdict]:
        within = relative_error(progress.error, self.iterate.size) <= self.goal.rtol
        yield within | (progress.error < self.absolute_tolerance[self.iterate.columns]), Status.CONVERGED

    def hopeless(self, progress: Progress) -> Iterator[Verdict]:
        if self.setup.sigma_min:
            floored = progress.floor > self.tolerance
            yield floored & (progress.error < _NEAR_THE_FLOOR * progress.floor), AT_PRECISION_LIMIT
            yield self._has_stalled(progress.error, progress.k), AT_PRECISION_LIMIT
        elif self.goal.follows_paper:
            yield self._has_stalled(progress.step_norm, progress.k), AT_PRECISION_LIMIT
        else:
            yield progress.k >= 1, AT_PRECISION_LIMIT
