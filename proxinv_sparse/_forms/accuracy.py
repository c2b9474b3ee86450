"""What forms share when they carry an error bound back from the problem that they wrap."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy import ndarray

from .._algebra.blocks import EPS
from .._algebra.status import AT_PRECISION_LIMIT, OUT_OF_BUDGET, Status
from .._driver.driver import Driver
from .._proximal.setup import Setup
from .._proximal.task import Goal, Outcome
from .._runtime.budget import Budget

# The share of rtol that an inner solve is given at first, and how often it is asked for more.
_FIRST_SHARE, _TRIES = 0.25, 4


def bounding_setup(driver: Driver, outcome: Outcome, goal: Goal, budget: Budget) -> Setup | None:
    """A set-up that knows the smallest singular value, if `outcome` has bounds to carry back.

    Without one they are withdrawn. The error of an answer that is exactly zero stays zero.
    """
    inexact = (outcome.error > 0) & (outcome.error < np.inf)
    if not inexact.any():
        return None
    # A factor's bound is loose at first, and takes only a few solves to sharpen.
    search = driver.search(goal.columns, budget)
    setup = next(
        (one for one in search if one.sigma_min and not (one.sharpened and one.inner == "direct")), None
    )
    if setup is None:
        outcome.error[inexact] = np.inf
        if budget.expired() and not goal.has_own_stop:
            outcome.ends[inexact] = OUT_OF_BUDGET
    return setup


def add_error(outcome: Outcome, error: ndarray) -> None:
    outcome.error = np.where(outcome.error > 0, outcome.error + error, 0.0)


def judged(outcome: Outcome, goal: Goal) -> Outcome:
    """The verdict of `rtol` on the new bound. Other stops stand."""
    if not goal.has_own_stop:
        within, met = outcome.estimate <= goal.rtol, outcome.ends == Status.CONVERGED
        outcome.ends[within & (outcome.ends != Status.NOISE)] = Status.CONVERGED
        outcome.ends[met & ~within] = AT_PRECISION_LIMIT
    return outcome


def tightened(attempt: Callable[[Goal], Outcome], goal: Goal) -> Outcome:
    """Where the way back magnifies an error by an amount that only the answer shows."""
    rtol = _FIRST_SHARE * goal.rtol
    for k in range(_TRIES):
        outcome = attempt(replace(goal, rtol=rtol))
        short = ~outcome.failed & (outcome.estimate > goal.rtol)
        if goal.has_own_stop or not short.any() or rtol <= 2 * EPS:
            break
        # A solve that was already better than it was asked to be gains nothing, so each cut is deeper.
        cut = _FIRST_SHARE * goal.rtol / min(outcome.estimate[short].max(), 1.0)
        rtol = max(2 * EPS, rtol * cut ** (k + 1))
    return judged(outcome, goal)
