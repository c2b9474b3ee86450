"""Stop when a step is as accurate as x is wanted, by the inner solver's own judgement."""

from collections.abc import Iterator

from ..._algebra.status import AT_PRECISION_LIMIT, Status
from ..task import Block, Goal
from .stop import Progress, Stop, Verdict


class Unverified(Stop):
    @classmethod
    def applies(cls, goal: Goal, block: Block) -> bool:
        return not goal.verifies and block.noise is None and not goal.stops_like_the_paper

    def met(self, progress: Progress) -> Iterator[Verdict]:
        # The automatic μ is so large that one exact step would end the solve. The caller's may not be.
        left = progress.step.error + (0.0 if self.goal.mu is None else progress.step_norm)
        if self.setup.sigma_min:  # a factor has a bound at no further cost
            left = progress.error
        yield (left <= self.tolerance) & ~progress.step.cut_short, Status.UNVERIFIED

    def hopeless(self, progress: Progress) -> Iterator[Verdict]:
        yield self._has_stalled(progress.step.error + progress.step_norm, progress.k), AT_PRECISION_LIMIT
