"""A null space that lies among unknowns of one unit needs no basis to be carried over to the caller's units.

Redundant multipliers are so. If N spans the null space of E = R M C, and C N = c N, then M has the same one.
"""

from typing import Protocol, runtime_checkable

from numpy import ndarray

from .._algebra.blocks import EPS
from .._algebra.margins import LEAST_SHARE
from .._algebra.operator import Operator
from .._proximal.setup import NullSpace
from .basis import Basis
from .scaling import Scaling

# Beyond this, the null space reaches into other units by more than the error of its samples.
_CONFINED = 1e-6


@runtime_checkable
class Sampled(Protocol):
    """A projector that has no basis, but samples of its null space."""

    matrix: Operator
    samples: ndarray

    def range_part(self, X: ndarray) -> ndarray: ...


def tilt_by_units(side: NullSpace, sigma_min: float, units: Scaling, is_rounded: bool) -> float | None:
    """At least the part of N outside the greatest unit, or None if a basis must carry the null space.

    Where forming E has rounded its entries, a basis that was computed for E is not that of M in any units.
    """
    projector, space, greatest = side.projector, units.space, units.greatest[1]
    if not side.present:
        return 0.0
    if is_rounded and isinstance(projector, Basis) and not side.is_guess:
        return None
    if greatest == space.least(units.columns):
        return 0.0
    if not isinstance(projector, Sampled):
        return None
    is_outside = (units.columns != greatest)[:, None]
    if space.norm(projector.samples * is_outside) > _CONFINED * LEAST_SHARE:
        return None
    # Cut off outside, a sample differs from a null vector by its range part, whose error is tiny.
    excess = projector.range_part(projector.samples * ~is_outside)
    error = 8 * EPS * projector.matrix.norm / sigma_min * space.norm(excess)
    return 2 * (space.norm(excess * is_outside) + error) / LEAST_SHARE
