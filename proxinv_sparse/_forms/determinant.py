"""The logarithm of the product of the singular values that count, from a factor's pivots.

K is M, or else MᴴM. Let F be the regular part of K that is left without its pinned rows and columns, and let
the null vectors U and V be the identity at those pins. Then the product is |det F| √det(UᴴU) √det(VᴴV).
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy import ndarray
from scipy.sparse.linalg import splu

from .._algebra import blocks
from .._algebra.blocks import EPS
from .._algebra.margins import CORRECTION_MARGIN, SAMPLE_MARGIN
from .._algebra.matrix import with_narrow_indices
from .._algebra.operator import Operator
from .._algebra.status import AT_PRECISION_LIMIT, RouteFailed, Unresolved, Unstable
from .._factors.backend import Factor, Pins
from .._rank.basis import Basis
from .._rank.pivots import Decomposition, decomposed
from .._rank.refine import Side
from .._rank.vectors import Vectors
from .._runtime.budget import Budget
from .._solvers.factors import NormalFactor, SquareFactor
from .._solvers.solver import ByFactor
from .._solvers.system import System

_PROBES = 8


def log_determinant(
    system: System, tolerance: Callable[[float, int], float], budget: Budget
) -> tuple[float, int]:
    """With the rank. `tolerance` gives the error allowed, from the two. Raises `RouteFailed`."""
    solver = SquareFactor(system) if system.square else NormalFactor(system)
    steps, power = solver.setup(1, lambda spent, predicted: True, budget), 1 if system.square else 2

    def from_pivots(factored: Callable[[Pins], Factor]) -> tuple[float, int]:
        found = decomposed(steps.K, steps.scaling, factored, None, budget)
        if not found.is_clear:
            raise Unresolved
        value, error = _of_decomposition(steps, found, budget)
        rank = steps.K.shape[0] - found.right.count
        if not error / power <= tolerance(value / power, rank):
            raise Unstable(AT_PRECISION_LIMIT)  # a factor with pivoting may do better
        return value / power, rank

    with np.errstate(all="ignore"):
        return steps.first_stable(from_pivots)


def _of_decomposition(steps: ByFactor, found: Decomposition, budget: Budget) -> tuple[float, float]:
    """The value, and a bound on its error."""
    K, inverse, scaling = steps.K, found.inverse, steps.scaling
    # The vectors have the scaling's factors at their pins, so all of those divide out alike.
    units = np.log(scaling.rows).sum() + np.log(scaling.columns).sum()
    value, error = inverse.factor.log_determinant + inverse.log_pivots - units, _factor_error(K, found)
    sides = inverse.side(K, budget), inverse.adjoint.side(K.adjoint, budget)
    for side, V in zip(sides, (found.right, found.pinned_left or found.left), strict=True):
        if V.count:
            volume = _log_volume(V)
            shaken = V.with_block(V.block + _error_of(side, V, found.is_exact))
            value += volume
            error += abs(_log_volume(shaken) - volume) + EPS * V.count * Basis(V).condition
    return float(value), error


def _factor_error(K: Operator, found: Decomposition) -> float:
    """To first order it is the trace of G K - I, for the factor's inverse G. Random vectors sample that."""
    units = found.inverse.scaling.columns[:, None]
    Z = K.random(_PROBES, "determinant")
    Z[found.places] = 0
    missed = found.inverse(K.precise_product(units * Z)) / units - Z
    return CORRECTION_MARGIN * float(abs(blocks.dots(Z, missed)).max() + blocks.norm(missed))


def _error_of(side: Side, V: Vectors, is_exact: bool) -> ndarray:
    return SAMPLE_MARGIN * (side.correction(V.block)[0] if is_exact else side.blur(V.block, 0))


def _log_volume(V: Vectors) -> float:
    """log √det(VᴴV)"""
    lengths = V.lengths()
    gram = Basis(V.with_block(V.block * V.spread(1 / lengths))).gram
    try:
        pivots = splu(with_narrow_indices(sp.csc_array(gram))).U.diagonal()
    except RuntimeError:
        raise RouteFailed(AT_PRECISION_LIMIT) from None
    return float(np.log(lengths).sum() + np.log(abs(pivots)).sum() / 2)
