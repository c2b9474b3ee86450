"""Run a Krylov method until each column meets its rule, reaches its rounding floor or runs out of budget.

A bound from the residual is often a hundred times the error. So where the error will be reported, it is
measured with a delay (Hestenes and Stiefel): an iterate is set aside once its bound nears the tolerance,
later iterates show how far off it is, and the bound covers only what is left after those.
"""

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import block_cost
from .._algebra.step import Candidate, InnerStep, Rule
from .._runtime.budget import SOLVE, Budget, Trial
from .method import KrylovMethod

# Its measure is sharp once the bound on what is left is within this many times the distance. A bound that is
# this far under the tolerance is not pushed further.
_SHARP, _FAR_UNDER = 4.0, 100.0
# A relative error that is too small to be worth measuring.
_NEGLIGIBLE = 1e-13
# A trial asks whether to go on at this iteration, and then whenever it has grown by this factor.
_FIRST_REVIEW, _REVIEW_GROWTH = 8, 1.3


def take_step(method: KrylovMethod, rule: Rule, budget: Budget, trial: Trial | None = None) -> InnerStep:
    width = method.live.size
    error, drift, iterations = np.zeros(width), np.zeros(width), np.zeros(width, int)
    floored, cut_short, delta = np.zeros(width, bool), np.zeros(width, bool), None
    columns, review = np.arange(width), float(_FIRST_REVIEW)
    aside, trial = _SetAside(width), trial or budget.trial

    def meets(errors: ndarray) -> ndarray:
        return rule.accepts(Candidate(columns, step, size, errors, method.iteration, method.descent))

    while True:
        step, size, bound, live = method.step, method.step_size, method.error(), method.live
        if budget.watch and budget.phase == SOLVE:
            budget.watch.bounded(float(blocks.ratio(bound, size).max()))
        spent = method.iteration >= budget.iterations or budget.expired()
        if trial is not None and method.iteration >= review:
            review = _REVIEW_GROWTH * method.iteration
            spent |= not trial(method.iteration * block_cost(width), method.predicted_iterations())
        near = live & meets(bound / method.looseness if rule.measured else bound)
        if spent or method.stuck.any() or near.any():
            met = near & meets(bound) if rule.measured else near
            distance = aside.distance(step, method) if rule.measured else np.full(live.size, np.inf)
            ready = met | method.stuck | spent
            if ready[live].all() if method.ends_together else ready[live].any():
                rounding, null_part = method.rounding_errors()
                if (met & ~meets(2 * rounding)).any():
                    rounding = np.minimum(rounding, method.measured_rounding())
                total = bound + rounding
                earlier = np.isfinite(distance) & (total > _NEGLIGIBLE * size)
                if earlier.any():
                    earlier &= (bound <= np.maximum(_SHARP * distance, rounding)) | meets(_FAR_UNDER * bound)
                    earlier &= meets(np.where(earlier, distance + total, total))
                within = meets(total)
                needless = (total <= _NEGLIGIBLE * size) | (not rule.measured)
                at_floor = method.stuck | (met & (bound <= rounding))
                ended = live & (earlier | (within & needless) | at_floor | spent)
                if ended[live].all() if method.ends_together else ended.any():
                    at = columns[ended]
                    error[at] = np.where(earlier, distance + total, total)[ended]
                    drift[at], iterations[at] = null_part[ended], method.iteration
                    floored[at], cut_short[at] = (at_floor & ~within)[ended], ~(at_floor | within)[ended]
                    delta = _collected(delta, width, at, ended, earlier, step, aside.step)
                    method.live = live = live & ~ended
                    method.stuck &= live
                    if not live.any():
                        ritz = method.smallest_ritz
                        return InnerStep(
                            delta, error, drift, iterations, floored, cut_short, method.trace, ritz
                        )
            if rule.measured:
                hopeful = np.isfinite(distance) & meets(2 * np.where(np.isfinite(distance), distance, 0))
                aside.hold(step, near & live & ~hopeful)
            if not live.all() and method.narrow():
                columns = columns[live]
                aside.keep(np.flatnonzero(live))
        method.advance(budget)


class _SetAside:
    """For each column, the earlier iterate whose error is being measured."""

    def __init__(self, width: int) -> None:
        self.step: ndarray | None = None
        self._held = np.zeros(width, bool)

    def hold(self, step: ndarray, which: ndarray) -> None:
        if which.all() or (self.step is None and which.any()):
            self.step = step.copy()
        elif self.step is not None and which.any():
            np.copyto(self.step, step, where=which)
        self._held |= which

    def distance(self, step: ndarray, method: KrylovMethod) -> ndarray:
        return np.where(
            self._held, np.inf if self.step is None else method.space.norms(step - self.step), np.inf
        )

    def keep(self, kept: ndarray) -> None:
        self.step, self._held = None if self.step is None else blocks.take(self.step, kept), self._held[kept]


def _collected(
    delta: ndarray | None,
    width: int,
    at: ndarray,
    ended: ndarray,
    earlier: ndarray,
    step: ndarray,
    aside: ndarray | None,
) -> ndarray:
    """`delta` with the columns that have ended, which are copied only if others go on."""
    if aside is not None and earlier[ended].any():
        step = aside if earlier[ended].all() else np.where(earlier, aside, step)
    if at.size == width:
        return step
    if delta is None:
        delta = np.empty((step.shape[0], width), step.dtype)
    delta[:, at] = step[:, ended]
    return delta
