"""Take the step as μ → ∞ by a factor and iterative refinement."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import EPS
from .._algebra.margins import CORRECTION_MARGIN
from .._algebra.matrix import Matrix
from .._algebra.operator import Operator
from .._algebra.power import Map
from .._algebra.step import Candidate, InnerStep, Projector, Residual, Rule, Stepper
from .._runtime.budget import Budget

# Refinement goes on while each correction is at most this share of the last.
_FALLING = 0.5
# Up to this many columns, one more solve to measure the error costs little beside the factor.
_NARROW = 8
# A relative error that is too small to be worth measuring.
_NEGLIGIBLE = 1e-13


@dataclass(frozen=True)
class RefinementStepper:
    operator: Operator
    solve: Map  #: near the pseudo-inverse
    #: At least the relative error of one solve, in the factor's units. At 1, only a correction can tell.
    contraction: float = 1.0
    units: ndarray | None = None  #: of the unknowns in the factor, as a column, unless they share one
    #: The error that rounding in a projection of the data adds to a solve, for data of length 1.
    projection_error: float = 0.0
    null_space: Projector | None = None  #: which `solve` keeps out of its answers
    solves: int = 1  #: that the caller expects, in all calls

    def _error(self, solved: ndarray, length: ndarray) -> ndarray:
        """A bound for one solve, from what is known of the factor."""
        if self.contraction >= 1:
            return np.where(length > 0, np.inf, 0.0)
        if self.units is not None:
            length = self.units.max() * blocks.norms(solved / self.units)
        return self.contraction / (1 - self.contraction) * length

    def step(self, residual: Residual, shift: float, rule: Rule, budget: Budget) -> InnerStep:
        budget.check()
        width, rest = residual.value.shape[1], residual.value
        delta = correction = self.solve(rest)
        size = previous = travelled = blocks.norms(delta)
        error, solves, falling = self._error(delta, size), 1, np.ones(width, bool)
        if self.projection_error:
            error = error + self.projection_error * blocks.norms(rest)
        while True:
            if budget.watch:
                left = blocks.norms(self.operator.residual(residual.value, correction))
                budget.watch.iterated(budget.phase, float(blocks.ratio(left, blocks.norms(rest)).max()))
            met = rule.accepts(Candidate(np.arange(width), delta, size, error, solves)) & (error < np.inf)
            unmeasured = rule.measured and max(width, self.solves) <= _NARROW and solves == 1
            wanted = ~met | (unmeasured & (error > _NEGLIGIBLE * size))
            if not (wanted & falling & (error > EPS * size)).any():
                # Corrections that cancel leave their rounding, and no later one sees its null part.
                drift = EPS * np.maximum(travelled - 2 * size, 0)
                if self.null_space and drift.any():
                    delta = np.where(drift > 0, self.null_space.removed_from(delta), delta)
                    error, drift = error + drift, 0 * drift
                return InnerStep.of_factor(delta, error + drift, drift, solves, met)
            budget.check()
            # The residual is carried along, so that a correction sees what the rounding of Δ would hide.
            residual = residual.after(self.operator, correction)
            correction = self.solve(residual.value)
            delta = delta + correction
            length, size, solves = blocks.norms(correction), blocks.norms(delta), solves + 1
            error = np.minimum(self._error(correction, length), CORRECTION_MARGIN * length) + EPS / 2 * size
            falling, previous = falling & (length <= _FALLING * previous), length
            travelled = travelled + length


@dataclass(frozen=True)
class NormalStepper:
    """For a tall A, by a step on AᴴA. The gradient is summed precisely, since most of it may cancel."""

    A: Matrix
    on_gram: Stepper
    #: The error in Δ that rounding a precise sum with Aᴴ causes, for each unit of what Aᴴ is applied to.
    leak: float

    def step(self, residual: Residual, shift: float, rule: Rule, budget: Budget) -> InnerStep:
        adjoint = self.A.adjoint
        gradient = adjoint.precise_product(residual.value)
        lost = 0.0 if residual.tail is None else adjoint.apply(residual.tail())
        gradient += lost

        def tail() -> ndarray:
            return lost - adjoint.residual(gradient, residual.value, precise=True)

        step = self.on_gram.step(Residual(gradient, tail), shift, rule, budget)
        if self.leak * self.A.norm > EPS:  # otherwise it is within the rounding of Δ
            step.error = step.error + self.leak * blocks.norms(self.A.magnitudes(step.delta))
            step.floored |= step.error > rule.tolerance(np.arange(step.error.size), blocks.norms(step.delta))
        return step


@dataclass(frozen=True)
class SingleSolve:
    """A probe's step, whose error nobody asks for."""

    solve: Map

    def step(self, residual: Residual, shift: float, rule: Rule, budget: Budget) -> InnerStep:
        budget.check()
        unknown = np.full(residual.value.shape[1], np.inf)
        return InnerStep.of_factor(self.solve(residual.value), unknown, unknown, 1, unknown > 0)
