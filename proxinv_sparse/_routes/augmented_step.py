"""Take the step with the factor of the augmented matrix."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import EPS
from .._algebra.step import Candidate, InnerStep, Residual, Rule
from .._factors.augmented import Augmented, Side
from .._projectors.series import SignSeries
from .._runtime.budget import Budget

# Errors in the null space add up over the steps, so each keeps this far within the rule.
_MARGIN = 8
# And within this share of its length, since from a start x may end up far shorter than the step.
_LASTING_ERROR = 1e-9


@dataclass(frozen=True)
class AugmentedStepper:
    augmented: Augmented
    data_side: Side = Side.LEFT
    #: At most the smallest singular value, if the step's space has no null vector.
    smallest: float = 0.0
    #: Set when both sides have a null space, to the terms that a projection may take.
    projection_terms: int = 0
    #: The largest singular value that counts as zero.
    dropped: float = 0.0

    def projector(self, side: Side) -> SignSeries:
        return SignSeries(self.augmented, side, self.projection_terms)

    def step(self, residual: Residual, shift: float, rule: Rule, budget: Budget) -> InnerStep:
        augmented, side, columns = self.augmented, self.data_side, np.arange(residual.value.shape[1])
        finest = np.inf if self.smallest else _LASTING_ERROR if residual.tail is None else 0.0
        if self.projection_terms:
            residual = Residual(self.projector(side).remove(residual.value.copy(), budget))

        def good_enough(delta: ndarray, error: ndarray) -> ndarray:
            size = blocks.norms(delta)
            met = rule.accepts(Candidate(columns, delta, size, _MARGIN * error, 1))
            return met & (blocks.ratio(error, size) <= finest)

        refined = augmented.solve(residual, side, side.other, good_enough, budget)
        delta = refined.solution
        error = refined.error + 2 * EPS * refined.residuals / max(self.smallest, augmented.weight)
        # The step multiplies what rounding left of the data's null part by up to dropped / λ².
        if self.projection_terms and self.dropped * augmented.matrix.norm > augmented.weight**2:
            error = error + _MARGIN * EPS * blocks.norms(delta)
            self.projector(side.other).remove(delta, budget)
        met = rule.accepts(Candidate(columns, delta, blocks.norms(delta), error, 1))
        return InnerStep.of_factor(delta, error, error, refined.solves, met)
