"""How far the answer for an operator's entries A lies from the answer for the operator M itself.

With E = M - A and the residual r, the two differ to first order by

    -A†E x + A†A†ᴴ Eᴴr + (the null part of Eᴴ A†ᴴx).

The bound by norms puts all of E along the smallest singular vector. Where that would cost the tolerance, the
three terms are measured instead, by rough solves on products with M.
"""

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.operator import Operator
from .._algebra.step import Residual, Rule, Stepper
from .._runtime.budget import Budget
from .certified import Certified

# A bound within this share of the tolerance is not worth improving.
_AFFORDABLE = 0.25
#: A product shows E only through its own rounding, which may cancel it. So each is taken at several scales.
ROUNDING_SCALES, MEASURING_MARGIN = (1.0, 0.7390851332151607, 1.3247179572447460), 4.0
# The error of a rough solve, relative to its answer or, if that allows more, to the tolerance.
_ROUGH, _NEGLIGIBLE = 0.5, 0.02


def entry_error(
    route: Certified,
    operator: Operator,
    X: ndarray,
    R: ndarray,
    travelled: ndarray,
    tolerance: ndarray,
    budget: Budget,
) -> ndarray:
    """`travelled` is ‖x0‖ plus the length of every step, and R the residual of X."""
    misfit = blocks.norms(R) / route.smallest if route.left.present else 0.0
    bound = route.uncertainty / route.smallest * (travelled + misfit)
    if (doubtful := np.flatnonzero(bound > _AFFORDABLE * tolerance)).size:
        X, R = blocks.take(X, doubtful), blocks.take(R, doubtful)
        # What a start had outside the null space is gone from X, and left its share of the tilt behind.
        beyond = np.maximum(travelled[doubtful] - 2 * blocks.norms(X), 0) * route.right.present
        measured = (
            _measured(route, operator, X, R, _NEGLIGIBLE * tolerance[doubtful], budget)
            + route.uncertainty / route.smallest * beyond
        )
        bound[doubtful] = np.fmin(bound[doubtful], measured)
    return bound


def _measured(
    route: Certified, operator: Operator, X: ndarray, R: ndarray, negligible: ndarray, budget: Budget
) -> ndarray:
    entries = route.assembled
    assert entries is not None

    def solved(stepper: Stepper, D: ndarray, least: ndarray) -> tuple[ndarray, ndarray]:
        allowed = np.resize(least, D.shape[1])
        rule = Rule.within(lambda columns, size: np.maximum(_ROUGH * size, allowed[columns]))
        step = stepper.step(Residual(D), route.shift, rule, budget)
        return step.delta, (blocks.norms(step.delta) + step.error) * (1 + route.remaining)

    sources, effects = _differences(operator, entries, X), np.zeros(len(ROUNDING_SCALES) * X.shape[1])
    if route.left.present:
        gradients = _differences(operator.adjoint, entries.adjoint, R)
        halfway, error = solved(route.adjoint_stepper, gradients, negligible * route.smallest)
        sources += halfway
        effects += np.minimum(error, np.resize(negligible, error.size) * route.smallest) / route.smallest
    effects += solved(route.stepper, sources, negligible)[1]
    if route.right.present:
        y = solved(route.adjoint_stepper, X, 0 * negligible)[0]
        tilts = _differences(operator.adjoint, entries.adjoint, y)
        if projector := route.right.basis or route.right.projector:
            tilts -= projector.remove(tilts.copy(), budget)
        effects += blocks.norms(tilts)
    return MEASURING_MARGIN * effects.reshape(len(ROUNDING_SCALES), -1).max(axis=0)


def _differences(operator: Operator, entries: Operator, X: ndarray) -> ndarray:
    """E X for each scale, side by side."""
    scaled = np.hstack([scale * X for scale in ROUNDING_SCALES])
    return entries.residual(operator.apply(scaled), scaled, precise=True)
