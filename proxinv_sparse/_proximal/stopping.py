"""Run a block on one route until every column has a reason to stop."""

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.status import (
    AT_PRECISION_LIMIT,
    BELOW_LEAST_RESIDUAL,
    INDEFINITE,
    OUT_OF_BUDGET,
    TOO_SLOW,
    Failure,
    Status,
)
from .._krylov.systems import NotSemidefinite
from .._routes.augmented import Unresolved
from .._runtime.budget import Budget, OutOfTime
from .run import Progress, Run
from .task import Outcome, relative_error

# The shift, relative to ‖M‖², at which a discrepancy run has fitted all that counts.
_LAST_NOISY_SHIFT = 1e-27


def run_to_end(run: Run, budget: Budget) -> Outcome:
    iterate, route = run.iterate, run.route
    outcome = Outcome.at_start(run.block, iterate.X.shape[0], route.inner)
    outcome.inconsistent = route.left.present
    stop = _ToNoise(run) if run.block.noise is not None else _ToTolerance(run)
    _take_steps(run, stop, outcome, budget)
    for j in np.flatnonzero(np.isinf(outcome.residual_norm)):  # no step was completed
        start = np.ascontiguousarray(outcome.X[:, j : j + 1])
        outcome.size[j] = blocks.norm(start)
        outcome.residual_norm[j] = blocks.norm(run.block.D[:, j : j + 1] - iterate.operator.apply(start))
    if route.doubt is not None:
        outcome.error[:] = np.inf
        if not run.goal.has_own_stop and run.block.noise is None:
            outcome.ends[:] = route.doubt
    return outcome


def _take_steps(run: Run, stop: "_ToNoise | _ToTolerance", outcome: Outcome, budget: Budget) -> None:
    iterate = run.iterate

    def finish(ends: ndarray) -> bool:
        going = np.equal(ends, None)  # type: ignore[call-overload]
        outcome.ends[iterate.columns[~going]] = ends[~going]
        if going.any():
            iterate.keep(np.flatnonzero(going))
        return not going.any()

    if finish(stop.at_start()) or run.goal.most_steps < 1 or budget.iterations < 1:
        return
    try:
        for progress in run.steps(budget):
            if not np.isfinite(iterate.size).all():
                raise Unresolved
            ends = stop.after(progress)
            if run.goal.has_own_stop:
                _mark(ends, *_papers_stop(run, progress))
            spent = budget.expired() or progress.k + 1 >= run.goal.most_steps
            _mark(ends, spent or iterate.spent >= budget.iterations, OUT_OF_BUDGET)
            _mark(
                ends,
                progress.step.cut_short,
                OUT_OF_BUDGET if iterate.spent.max() >= budget.iterations else TOO_SLOW,
            )
            _mark(ends, *stop.hopeless(progress))
            # The caller asked for this very iterate, even if an earlier one had a smaller bound.
            if run.goal.follows_paper or run.goal.has_own_stop or run.block.noise is not None:
                outcome.error[iterate.columns] = np.inf
            error = np.nan_to_num(progress.error, nan=np.inf, posinf=np.inf)
            outcome.accept(iterate.columns, iterate.X, error, iterate.size, iterate.residual_norm)
            outcome.history.append(run.record(progress))
            if finish(ends):
                return
    except (OutOfTime, Unresolved, NotSemidefinite) as error:
        failure = (
            OUT_OF_BUDGET
            if isinstance(error, OutOfTime)
            else INDEFINITE
            if isinstance(error, NotSemidefinite)
            else AT_PRECISION_LIMIT
        )
        outcome.ends[iterate.columns] = failure


def _mark(ends: ndarray, where: ndarray | bool, end: Status | Failure) -> None:
    """The first reason to stop is the one that stands."""
    if np.any(where):
        ends[np.equal(ends, None) & where] = end  # type: ignore[call-overload]


def _papers_stop(run: Run, progress: Progress) -> tuple[ndarray, Status]:
    gtol, xtol, iterate = run.goal.gtol, run.goal.xtol, run.iterate
    met = np.ones(iterate.columns.size, bool)
    if xtol is not None:
        met &= (run.in_callers_units(progress.step_norm, -1) <= xtol) & ~progress.step.cut_short
    if gtol is not None:
        gradient = iterate.operator.adjoint.apply(iterate.residual.value)
        met &= run.in_callers_units(blocks.norms(gradient), 1) <= gtol
    return met, Status.XTOL if gtol is None else Status.GTOL if xtol is None else Status.GTOL_AND_XTOL


class _ToTolerance:
    """Stop when the error estimate is within rtol, or has ceased to fall."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self._best, self._improved_at = np.full(run.block.width, np.inf), np.zeros(run.block.width, int)

    def at_start(self) -> ndarray:
        return np.full(self.run.block.width, None)

    def after(self, progress: Progress) -> ndarray:
        ends = np.full(progress.error.size, None)
        if not self.run.goal.has_own_stop:
            ends[relative_error(progress.error, self.run.iterate.size) <= self.run.goal.rtol] = (
                Status.CONVERGED
            )
        return ends

    def hopeless(self, progress: Progress) -> tuple[ndarray | bool, Failure]:
        goal, iterate, k = self.run.goal, self.run.iterate, progress.k
        if not (self.run.route.smallest or goal.follows_paper or goal.has_own_stop):
            return k >= 1, AT_PRECISION_LIMIT
        at = iterate.columns
        measure = progress.step_norm if goal.has_own_stop or not self.run.route.smallest else progress.error
        improved = measure < (1.0 if goal.follows_paper else 0.7) * self._best[at]
        self._best[at[improved]], self._improved_at[at[improved]] = measure[improved], k
        stalled = k - self._improved_at[at] >= (20 + k // 2 if goal.follows_paper else 2)
        if not goal.has_own_stop and self.run.route.smallest:
            stalled |= (progress.floor > goal.rtol * iterate.size) & (progress.error < 1.5 * progress.floor)
        return stalled, AT_PRECISION_LIMIT


class _ToNoise:
    """The discrepancy principle: stop where the residual first comes down to the noise."""

    def __init__(self, run: Run) -> None:
        assert run.block.noise is not None
        self.run, self._noise = run, run.block.noise

    def at_start(self) -> ndarray:
        ends = np.full(self._noise.size, None)
        ends[self.run.iterate.residual_norm <= self._noise] = Status.NOISE
        return ends

    def after(self, progress: Progress) -> ndarray:
        iterate = self.run.iterate
        noise, ends = self._noise[iterate.columns], np.full(iterate.columns.size, None)
        reached = iterate.residual_norm <= noise
        if reached.any() and not self.run.goal.follows_paper:
            # Go back along the step to where the residual, a quadratic in the distance, meets the noise.
            image = iterate.operator.apply(progress.step.delta)
            a, b = blocks.dots(image, image), blocks.dots(iterate.working_residual, image)
            room = np.maximum((noise * (1 - 1e-6)) ** 2 - iterate.residual_norm**2, 0.0)
            back = np.clip(blocks.ratio(room, b + np.sqrt(b * b + a * room)), 0.0, 1.0)
            iterate.move(-np.where(reached, back, 0.0) * progress.step.delta)
            progress.error[:] += back * progress.step_norm
        ends[reached] = Status.NOISE
        return ends

    def hopeless(self, progress: Progress) -> tuple[ndarray | bool, Failure]:
        iterate, shift = self.run.iterate, self.run.shift
        rounding = iterate.operator.rounding
        last = shift < _LAST_NOISY_SHIFT * iterate.operator.norm**2
        # After a step the gradient is the shift times Δ. Once that is rounding, least squares is reached.
        stationary = shift * progress.step_norm <= rounding * iterate.residual_norm
        exact = iterate.residual_norm <= 0.1 * rounding * iterate.size
        return last | stationary | exact | (progress.step.iterations == 0), BELOW_LEAST_RESIDUAL
