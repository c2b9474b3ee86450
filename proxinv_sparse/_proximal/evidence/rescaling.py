"""Carry what is known of an equilibrated matrix back to the caller's units."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from ..._algebra import blocks
from ..._algebra.blocks import EPS
from ..._algebra.operator import Operator
from ..._algebra.status import SCALING_CHANGES_RANK, UNEVEN_NULL_SPACE, RouteFailed
from ..._algebra.units import Units, spread_of
from ..._projectors.oblique import Oblique
from ..._routes.certified import Certified, NullSpace
from ..._routes.rank import STILL_NULL
from ..._routes.rescaled_step import RescaledStepper
from ..._routes.route import Attempt
from ..._routes.subject import Subject
from ..._runtime.budget import Budget
from .null_space import FINE, projected, with_basis

# Rounding in M moves a null vector by up to this many times ε‖M‖/σ. No larger part is ever taken for that.
_ROUNDING_MARGIN, _LARGEST_ROUNDING = 10, 1e-7
_MOST_BASIS_ENTRIES = 2e7


def in_callers_units(attempt: Attempt, even: Certified, stand_in: Subject, units: Units) -> Certified:
    matrix, budget, doubt = stand_in.operator, attempt.budget, even.doubt
    left = right = None
    uneven = (even.right.present and spread_of(units.columns) > 1) or (
        even.left.present and spread_of(units.rows) > 1
    )
    if uneven and doubt is None:
        even = even if even.sharpened is None else even.sharpened(budget)
        right = _correction(matrix, even, units.columns, budget)
        shared = matrix.adjoint is matrix and units.rows is units.columns
        left = right if shared else _correction(matrix.adjoint, even.oriented(True), units.rows, budget)
        # A scaling can also make a singular value small.
        original = attempt.subject.operator
        if (
            right is not None
            and blocks.norm(original.apply(right.in_callers_units()[0].dense)) > STILL_NULL * original.norm
        ):
            doubt = SCALING_CHANGES_RANK

    def lifted(one: Certified) -> Certified:
        stepper = RescaledStepper(replace(one, sharpened=None), units, left, right)
        return replace(
            one,
            stepper=stepper,
            adjoint_stepper=stepper.adjoint,
            smallest=one.smallest / units.rows.max() / units.columns.max(),
            right=_side(matrix, one, units.columns, right),
            left=_side(matrix.adjoint, one.oriented(True), units.rows, left),
            doubt=one.doubt or doubt,
            reusable=None,
            method=f"{one.method}, equilibrated",
        )

    return even.mapped(lifted)


def _rounding(matrix: Operator, even: Certified, angle: float) -> float:
    return min(_ROUNDING_MARGIN * (angle + EPS * matrix.norm / even.smallest), _LARGEST_ROUNDING)


def _oblique(matrix: Operator, even: Certified, scales: ndarray, budget: Budget) -> Oblique:
    found = with_basis(matrix, even, budget)
    assert found.basis is not None
    return Oblique(
        found.basis.vectors.csr.toarray(), scales, found.angle, _rounding(matrix, even, found.angle)
    )


def _correction(matrix: Operator, even: Certified, scales: ndarray, budget: Budget) -> Oblique | None:
    """None if each null vector splits into null vectors of one unit each, as with redundant constraints."""
    if not even.right.present or spread_of(scales) == 1:
        return None
    nullity: float | None = even.right.dimension
    if nullity is None or nullity * scales.size > _MOST_BASIS_ENTRIES:
        probes = projected(matrix, even, matrix.random(2, "units"), FINE, budget)
        # Any weights that tell the units apart will do.
        mixed = probes.X * np.cos(np.unique(scales, return_inverse=True)[1] * 1.0)[:, None]
        allowed = _rounding(matrix, even, float(probes.error.max())) * max(1.0, float(probes.size.max()))
        if blocks.norm(matrix.apply(mixed)) <= min(allowed, STILL_NULL) * matrix.norm:
            return None
        nullity = float(np.mean(probes.size**2))
    if nullity * scales.size > _MOST_BASIS_ENTRIES:
        raise RouteFailed(UNEVEN_NULL_SPACE)
    return _oblique(matrix, even, scales, budget)


def _side(matrix: Operator, even: Certified, scales: ndarray, oblique: Oblique | None) -> NullSpace:
    """Its angle is left out, since the stepper counts that in the units where it is small."""
    if not even.right.present:
        return NullSpace()

    def explicit(budget: Budget) -> NullSpace:
        if spread_of(scales) == 1:
            return with_basis(matrix, even, budget)
        return NullSpace(True, *(oblique or _oblique(matrix, even, scales, budget)).in_callers_units())

    if oblique is None:
        return NullSpace(
            True,
            projector=even.right.basis or even.right.projector,
            counted=even.right.dimension,
            explicit=explicit,
        )
    return NullSpace(
        True, projector=oblique.in_callers_units()[0], counted=oblique.V.shape[1], explicit=explicit
    )
