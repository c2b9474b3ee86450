"""Serve a tall M with a few extra rows by the set-up of the square matrix that has zero columns for them.

Those columns add null vectors that touch nothing else, so the pseudo-inverse of M is the square one's without
its zero rows.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from .._algebra.step import InnerStep, Projector, Residual, Rule, Stepper
from .._proximal.setup import NullSpace, Setup
from .._runtime.budget import UNLIMITED, Budget


def without_padding(kept: ndarray, on_square: Setup) -> Setup:
    """`kept` marks M's own columns."""
    right, dimension = on_square.right, on_square.right.dimension
    if dimension is not None:
        dimension -= int(np.count_nonzero(~kept))
    if dimension == 0:
        right = NullSpace()
    else:
        projector = right.projector and _OnKept(right.projector, kept)
        leak = right.leak + right.angle / on_square.sigma_min if on_square.sigma_min else 0.0
        right = NullSpace(True, projector, right.angle, leak, counted=dimension)
    return replace(
        on_square,
        stepper=_DroppingUnknowns(on_square.stepper, kept),
        adjoint_stepper=_PaddingData(on_square.adjoint_stepper, kept),
        right=right,
        reusable=None,
        semidefinite=False,
    )


def _padded(X: ndarray, kept: ndarray) -> ndarray:
    whole = np.zeros((kept.size, X.shape[1]), X.dtype)
    whole[kept] = X
    return whole


@dataclass(frozen=True)
class _DroppingUnknowns:
    stepper: Stepper
    kept: ndarray

    def step(self, residual: Residual, shift: float, rule: Rule, budget: Budget) -> InnerStep:
        on_kept = replace(rule, accepts=lambda one: rule.accepts(replace(one, delta=one.delta[self.kept])))
        step = self.stepper.step(residual, shift, on_kept, budget)
        return replace(step, delta=step.delta[self.kept])


@dataclass(frozen=True)
class _PaddingData:
    stepper: Stepper
    kept: ndarray

    def step(self, residual: Residual, shift: float, rule: Rule, budget: Budget) -> InnerStep:
        tail, kept = residual.tail, self.kept
        padded = Residual(_padded(residual.value, kept), tail and (lambda: _padded(tail(), kept)))
        return self.stepper.step(padded, shift, rule, budget)


@dataclass(frozen=True)
class _OnKept(Projector):
    projector: Projector
    kept: ndarray

    def remove(self, X: ndarray, budget: Budget = UNLIMITED) -> ndarray:
        X[:] = self.projector.remove(_padded(X, self.kept), budget)[self.kept]
        return X
