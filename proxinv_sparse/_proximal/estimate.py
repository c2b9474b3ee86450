"""The part of the error that no step removes: the effect of rounding on x, in the caller's norm.

Each term has a bound by norms, which puts all of the rounding along the smallest singular vector. Where that
would cost the tolerance, the effect is measured instead, by rough solves on samples of the rounding.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import EPS
from .._algebra.margins import PRODUCT_MARGIN, ROUNDING_SCALES, SAMPLE_MARGIN
from .._algebra.operator import Operator
from .._algebra.step import Residual, Rule
from .._runtime.budget import Budget
from .loop import Iterate
from .setup import Setup

#: A bound within this share of the tolerance is not worth improving.
AFFORDABLE = 0.25
# The error of a rough solve, relative to its answer or, if that allows more, to the tolerance.
_ROUGH, _NEGLIGIBLE = 0.5, 0.002

#: Given X and whether the adjoint is meant, samples of E X for an error E in M, side by side.
Perturbation = Callable[[ndarray, bool], ndarray]


@dataclass(frozen=True)
class Sensitivity:
    """Measures how far errors in the data or in M move x. Samples lie side by side in one block."""

    operator: Operator
    setup: Setup
    tolerance: ndarray  #: for each column of x
    budget: Budget

    def _solved(self, D: ndarray, adjoint: bool, negligible: ndarray) -> tuple[ndarray, ndarray]:
        setup, allowed = self.setup, np.resize(negligible, D.shape[1])
        rule = Rule.within(lambda columns, size: np.maximum(_ROUGH * size, allowed[columns]))
        stepper = setup.adjoint_stepper if adjoint else setup.stepper
        step = stepper.step(Residual(np.ascontiguousarray(D)), setup.shift, rule, self.budget)
        return step.delta, (self.operator.space.norms(step.delta) + step.error) * (1 + setup.remaining)

    def _largest(self, effects: ndarray) -> ndarray:
        return effects.reshape(-1, self.tolerance.size).max(axis=0)

    def to_data(self, samples: ndarray) -> ndarray:
        """The longest M†e among samples e of an error in the data."""
        return self._largest(self._solved(samples, False, _NEGLIGIBLE * self.tolerance)[1])

    def to_matrix(self, errors: Perturbation, X: ndarray, R: ndarray) -> ndarray:
        """To first order an error E moves x by -M†E x + M†M†ᴴ Eᴴr + the null part of Eᴴ M†ᴴx."""
        setup, negligible = self.setup, _NEGLIGIBLE * self.tolerance
        sources, effects = errors(X, False), np.zeros(self.tolerance.size)
        if setup.left.present:
            halfway, length = self._solved(errors(R, True), True, negligible * setup.sigma_min)
            sources = sources - halfway
            effects += np.minimum(self._largest(length) / setup.sigma_min, negligible)
        effects += self.to_data(sources)
        if setup.right.present:
            tilts = errors(self._solved(X, True, 0 * negligible)[0], True)
            if projector := setup.right.projector:
                tilts -= projector.removed_from(tilts, self.budget)
            effects += self._largest(self.operator.space.norms(tilts))
        return effects


def rounding_floor(
    operator: Operator, setup: Setup, iterate: Iterate, travelled: ndarray, wanted: ndarray, budget: Budget
) -> ndarray:
    """`travelled` is ‖x0‖ plus the length of every step. `wanted` is the tolerance, where it is in reach."""
    left, right, misfit = setup.left, setup.right, iterate.residual_norm
    tilt = right.angle + EPS * (1 + operator.shape[1] ** 0.5 / 4)  # a projection rounds its long sums
    floor = EPS * iterate.size + left.leak * misfit + tilt * travelled * right.present

    def at_best(bound: ndarray, measure: Callable[[Sensitivity, ndarray, ndarray], ndarray]) -> ndarray:
        if (at := np.flatnonzero(bound > AFFORDABLE * wanted)).size:
            X, R = blocks.take(iterate.X, at), blocks.take(iterate.residual.value, at)
            bound[at] = np.fmin(bound[at], measure(Sensitivity(operator, setup, wanted[at], budget), X, R))
        return bound

    if (samples := left.misprojections) is not None:
        # Even a residual in extended precision rounds, and its projection spreads that over all rows.
        stepped, lost = iterate.operator, SAMPLE_MARGIN * EPS**2
        bound = (left.angle * misfit + lost * stepped.norm * iterate.size) / setup.sigma_min

        def misprojected(sensitivity: Sensitivity, X: ndarray, R: ndarray) -> ndarray:
            return sensitivity.to_data(np.hstack(samples(R, lost * stepped.magnitudes(X))))

        floor = floor + at_best(bound, misprojected)
    if (entries := setup.entries) is not None:
        moved = entries.uncertainty / setup.sigma_min
        bound = moved * (travelled + misfit / setup.sigma_min * left.present)

        def differences(X: ndarray, adjoint: bool) -> ndarray:
            scaled = np.hstack([scale * X for scale in ROUNDING_SCALES])
            image = operator.oriented(adjoint).apply(scaled)
            return PRODUCT_MARGIN * entries.matrix.oriented(adjoint).residual(image, scaled, precise=True)

        # What a start had outside the null space is gone from X, and left its share of the tilt behind.
        beyond = moved * np.maximum(travelled - 2 * iterate.size, 0) * right.present
        effect = beyond + at_best(bound - beyond, lambda one, X, R: one.to_matrix(differences, X, R))
        if not ((effect > AFFORDABLE * wanted).any() and entries.is_exact(budget)):
            floor = floor + effect
    return floor
