"""Drive the loop on one route: choose μ and the inner rule, and bound the error after every step.

An exact step Δ leaves an error of at most q‖Δ‖, with q = 1/(μσ²) for the smallest singular value σ that
counts. So after an inexact step that is off by at most e,

    ‖X₊ - answer‖ ≤ e + q (‖Δ‖ + e) + what has drifted into the null space + the route's rounding floor.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.operator import Operator
from .._algebra.step import InnerRule, InnerStep
from .._routes.route import Route
from .._runtime.budget import Budget
from .criteria import Armijo, Luque, armijo_rule, luque_rule, relative_luque_rule
from .loop import Iterate, proximal_loop
from .task import Block, Goal, Record, relative_error

# In the solver's units ‖M‖ is near 1. Beyond these a shift acts like 0 or ∞, and its square has no float.
_LEAST_SHIFT, _GREATEST_SHIFT = 1e-60, 1e60
# Noisy data does not repay accurate steps.
_NOISY_STEP_TOLERANCE = 1e-2


@dataclass(frozen=True)
class Progress:
    """A step's effect on the columns that took it."""

    k: int
    step: InnerStep
    step_norm: ndarray
    error: ndarray
    floor: ndarray  #: the part of `error` that further steps will not remove


class Run:
    def __init__(
        self, operator: Operator, route: Route, block: Block, goal: Goal, endless: bool = False
    ) -> None:
        self.route, self.block, self.goal, self.endless = route, block, goal, endless
        self.iterate = Iterate(route.assembled or operator, block.D, block.X0)
        self.shift, self._remaining, self._noise = route.shift, route.remaining, np.zeros(0)

    def steps(self, budget: Budget) -> Iterator[Progress]:
        iterate, route = self.iterate, self.route
        travelled, drift = iterate.size.copy(), np.zeros(self.block.width)
        for k, step in enumerate(proximal_loop(iterate, route.stepper, self._schedule, budget)):
            at, step_norm = iterate.columns, blocks.norms(step.delta)
            travelled[at] += step_norm
            floor = error = np.full(at.size, np.inf)
            if route.smallest:
                with np.errstate(over="ignore", invalid="ignore"):
                    floor = route.floor(iterate.size, travelled[at], iterate.residual_norm, self._noise)
                    error = step.error + self._remaining * (step_norm + step.error) + floor + drift[at]
                    if route.right.present:
                        drift[at] += step.drift
                    floor = floor + drift[at]
            yield Progress(k, step, step_norm, error, floor)

    def _schedule(self, k: int) -> tuple[float, InnerRule]:
        goal, iterate, block = self.goal, self.iterate, self.block
        if goal.mu is not None or block.noise is not None:
            self.shift = self._chosen_shift(k)
            self._remaining = self.shift / self.route.smallest**2 if self.route.smallest > 1e-100 else np.inf
        self._noise = iterate.residual_noise
        criterion = goal.criterion or Luque()
        if isinstance(criterion, Armijo):
            return self.shift, armijo_rule(iterate, criterion.delta)
        if criterion.eps is not None:
            eps = criterion.eps(k) if callable(criterion.eps) else criterion.eps / (k + 1) ** 2
            return self.shift, luque_rule(eps, criterion.r, block.exponents(-1)[iterate.columns])
        if block.noise is not None and self.route.inner == "cg":
            return self.shift, lambda candidate: candidate.error <= _NOISY_STEP_TOLERANCE * candidate.size
        aims_at_rtol = not (self.endless or goal.has_own_stop) and self._remaining < np.inf
        tolerance = goal.rtol / (1 + self._remaining) if aims_at_rtol else goal.rtol
        return self.shift, relative_luque_rule(iterate, k, criterion.r, tolerance, aims_at_rtol)

    def _chosen_shift(self, k: int) -> float:
        if self.goal.mu is None:  # doubling μ makes each step filter about as much as all before it
            return max(self.iterate.operator.norm**2 * 0.5**k, _LEAST_SHIFT)
        mantissa, exponent = np.frexp(self.goal.mu(k))
        shift = np.ldexp(1 / mantissa, np.clip(-exponent - 2 * self.block.matrix_exponent, -900, 900))
        return float(np.clip(shift, _LEAST_SHIFT, _GREATEST_SHIFT))

    def in_callers_units(self, lengths: ndarray, matrix_power: int) -> ndarray:
        return blocks.times_power_of_two(lengths, self.block.exponents(matrix_power)[self.iterate.columns])

    def record(self, progress: Progress) -> Record:
        """Describe the step, and tell the block's observer of it."""
        step, iterate, block = progress.step, self.iterate, self.block
        with np.errstate(over="ignore", divide="ignore", under="ignore"):
            mu = 1 / np.ldexp(self.shift, self.route.power * block.matrix_exponent)
            lengths = np.ldexp([progress.step_norm, step.error], block.exponents(-1)[iterate.columns])
        step_norm, inner_error = lengths.max(axis=1).tolist()
        residual_norm = float(self.in_callers_units(iterate.residual_norm, 0).max())
        estimate = np.inf if self.route.doubt else float(relative_error(progress.error, iterate.size).max())
        record = Record(
            progress.k,
            self.route.inner,
            float(mu),
            step_norm,
            residual_norm,
            estimate,
            inner_error,
            int(step.iterations.max()),
            bool(step.floored.any()),
            tuple(step.trace),
        )
        if block.observer is not None:
            block.observer(
                record, iterate.X, iterate.columns if block.places is None else block.places[iterate.columns]
            )
        return record
