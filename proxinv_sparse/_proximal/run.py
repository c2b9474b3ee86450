"""Drive the loop on one set-up: choose μ and the inner rule, and bound the error after every step.

An exact step Δ leaves an error of at most q‖Δ‖, with q = 1/(μσ²) for the smallest singular value σ that
counts. So after an inexact step that is off by at most e,

    ‖X₊ - answer‖ ≤ e + q (‖Δ‖ + e) + what has drifted into the null space + the effect of rounding.
"""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
from numpy import ndarray

from .._algebra.operator import Operator
from .._algebra.status import AT_PRECISION_LIMIT, OUT_OF_BUDGET, TOO_SLOW, RouteFailed, Unresolved
from .._algebra.step import ANY_STEP, Rule
from .._runtime.budget import Budget, OutOfTime
from .criteria import Armijo, Luque, armijo_rule, luque_rule, relative_luque_rule
from .estimate import rounding_floor
from .loop import Iterate, proximal_loop
from .setup import Setup
from .stops import STOPS
from .stops.stop import Progress, Stop, Verdict
from .task import Block, Goal, Outcome, Record, relative_error

# In the solver's units ‖M‖ is near 1. Beyond these a shift acts like 0 or ∞, and its square has no float.
_LEAST_SHIFT, _GREATEST_SHIFT = 1e-60, 1e60
_LEAST_SQUARED = 1e-100
# An iterate is near the answer once its step leaves at most this relative error.
_NEAR = 0.1


class Run:
    def __init__(
        self,
        operator: Operator,
        setup: Setup,
        block: Block,
        goal: Goal,
        kinds: Iterable[type[Stop]] | None = None,
    ) -> None:
        self.setup, self.block, self.goal, self._operator = setup, block, goal, operator
        self.iterate = Iterate(operator if setup.entries is None else setup.entries.matrix, block.D, block.X0)
        kinds = kinds or [kind for kind in STOPS if kind.applies(goal, block)]
        self._stops = [kind(setup, block, goal, self.iterate) for kind in kinds]
        self._shift, self._remaining = setup.shift, setup.remaining
        self._noise, self._rule = np.zeros(0), ANY_STEP

    def steps(self, budget: Budget) -> Iterator[Progress]:
        iterate, setup = self.iterate, self.setup
        travelled, drift = iterate.size.copy(), np.zeros(self.block.width)
        for k, step in enumerate(proximal_loop(iterate, self._stops[0].stepper(), self._schedule, budget)):
            at, step_norm = iterate.columns, iterate.operator.space.norms(step.delta)
            tolerance = self._rule.tolerance(np.arange(at.size), _given_or(step.full_length, step_norm))
            travelled[at] += step_norm
            floor = error = np.full(at.size, np.inf)
            if setup.sigma_min:
                with np.errstate(over="ignore", invalid="ignore"):
                    unreached = self._remaining * (_given_or(step.metric_length, step_norm) + step.error)
                    unreached += setup.right.angle * step.unprojected_length
                    # Rounding is worth measuring only once the rest of the error is small.
                    allowed = self._stops[0].tolerance
                    is_near = step.error + unreached <= np.maximum(allowed, _NEAR * iterate.size)
                    wanted = np.where(is_near, allowed, np.inf)
                    floor = rounding_floor(self._operator, setup, iterate, travelled[at], wanted, budget)
                    floor += self._noise / setup.sigma_min
                    error = step.error + unreached + floor + drift[at]
                    if setup.right.present:
                        drift[at] += step.drift
                    floor = np.where(is_near, floor + drift[at], 0.0)
            yield Progress(k, step, step_norm, tolerance, np.where(np.isnan(error), np.inf, error), floor)

    def _schedule(self, k: int) -> tuple[float, Rule]:
        goal, iterate, stop = self.goal, self.iterate, self._stops[0]
        if (shift := stop.shift(k) if goal.mu is None else self._in_our_units(goal.mu(k))) is not None:
            self._shift, smallest = float(np.clip(shift, _LEAST_SHIFT, _GREATEST_SHIFT)), self.setup.sigma_min
            self._remaining = self._shift / smallest**2 if smallest > _LEAST_SQUARED else np.inf
        self._noise, criterion = iterate.residual_noise, goal.criterion or Luque()
        if isinstance(criterion, Armijo):
            self._rule = armijo_rule(iterate, criterion.delta)
        elif criterion.eps is not None:
            eps = criterion.eps(k) if callable(criterion.eps) else criterion.eps / (k + 1) ** 2
            self._rule = luque_rule(eps, criterion.r, self.block.exponents(-1)[iterate.columns])
        else:
            measured = (
                goal.measures and not stop.wants_iterate and goal.mu is None and self.setup.sigma_min > 0
            )
            least = stop.absolute_tolerance[iterate.columns]
            self._rule = relative_luque_rule(
                iterate, k, criterion.r, stop.accuracy(self._remaining), least, measured
            )
        return self._shift, self._rule

    def _in_our_units(self, mu: float) -> float:
        """1/μ"""
        mantissa, exponent = np.frexp(mu)
        return np.ldexp(1 / mantissa, np.clip(-exponent - 2 * self.block.matrix_exponent, -900, 900))

    def record(self, progress: Progress) -> Record:
        """Describe the step, and tell the block's observer of it."""
        step, iterate, block = progress.step, self.iterate, self.block
        with np.errstate(over="ignore", divide="ignore", under="ignore"):
            mu = 1 / np.ldexp(step.shift or self._shift, self.setup.power * block.matrix_exponent)
            lengths = [progress.step_norm, step.error, progress.tolerance]
            step_norm, error, tolerance = (
                np.ldexp(lengths, block.exponents(-1)[iterate.columns]).max(axis=1).tolist()
            )
        record = Record(
            progress.k,
            self.setup.inner,
            float(mu),
            step_norm,
            float(block.in_callers_units(iterate.residual_norm, 0, iterate.columns).max()),
            np.inf if self.setup.failure else float(relative_error(progress.error, iterate.size).max()),
            error,
            int(step.iterations.max()),
            bool(step.floored.any()),
            tuple(step.trace),
            inner_tolerance=tolerance,
        )
        if block.observer is not None:
            block.observer(
                record, iterate.X, iterate.columns if block.places is None else block.places[iterate.columns]
            )
        return record

    def to_end(self, budget: Budget) -> Outcome:
        """Go on until every column has a reason to stop."""
        iterate, setup, space = self.iterate, self.setup, self.iterate.operator.space
        outcome = Outcome.at_start(self.block, iterate.X.shape[0], setup.inner)
        outcome.warning = setup.warning
        outcome.method, outcome.nullity = setup.method, setup.nullity(iterate.operator.shape)
        outcome.inconsistent, (height, width) = setup.left.present, iterate.operator.shape
        outcome.singular = (
            height == width and setup.right.present and setup.sigma_min > 0 and not setup.failure
        )
        try:
            self._take_steps(outcome, budget)
        except OutOfTime:
            outcome.ends[iterate.columns] = OUT_OF_BUDGET
        except RouteFailed as error:
            outcome.ends[iterate.columns] = (
                AT_PRECISION_LIMIT if error.failure is Unresolved.failure else error.failure
            )
        for j in np.flatnonzero(np.isinf(outcome.residual_norm)):  # no step was completed
            start = np.ascontiguousarray(outcome.X[:, j : j + 1])
            outcome.size[j] = space.norm(start)
            outcome.residual_norm[j] = space.norm(self.block.D[:, j : j + 1] - iterate.operator.apply(start))
        if setup.failure is not None:
            outcome.error[:] = np.inf
            if self.block.noise is None and not self.goal.stops_like_the_paper:
                outcome.ends[:] = setup.failure
        if not self.goal.verifies:
            outcome.error[:] = np.inf
        return outcome

    def _take_steps(self, outcome: Outcome, budget: Budget) -> None:
        iterate, stops, goal = self.iterate, self._stops, self.goal
        if (
            self._ended(outcome, *(stop.at_start() for stop in stops))
            or min(goal.most_steps, budget.iterations) < 1
        ):
            return
        for progress in self.steps(budget):
            if not np.isfinite(iterate.size).all():
                raise Unresolved
            if goal.follows_paper or stops[0].wants_iterate:  # even if an earlier one had a smaller bound
                outcome.error[iterate.columns] = np.inf
            outcome.accept(iterate.columns, iterate.X, progress.error, iterate.size, iterate.residual_norm)
            outcome.history.append(self.record(progress))
            spent = budget.expired() or progress.k + 1 >= goal.most_steps
            cut = OUT_OF_BUDGET if iterate.spent.max() >= budget.iterations else TOO_SLOW
            limits: list[Verdict] = [(spent or iterate.spent >= budget.iterations, OUT_OF_BUDGET)]
            limits.append((progress.step.cut_short, cut))
            met, hopeless = (
                (stop.met(progress) for stop in stops),
                (stop.hopeless(progress) for stop in stops),
            )
            if self._ended(outcome, *met, limits, *hopeless):
                return

    def _ended(self, outcome: Outcome, *verdicts: Iterable[Verdict]) -> bool:
        """The first reason to stop is the one that stands. Returns whether every column has one."""
        going = np.ones(self.iterate.columns.size, bool)
        for where, end in chain(*verdicts):
            outcome.ends[self.iterate.columns[going & where]] = end
            going &= np.logical_not(where)
            if not going.any():
                return True
        self.iterate.keep(np.flatnonzero(going))
        return False


def _given_or(given: ndarray | None, default: ndarray) -> ndarray:
    return default if given is None else given
