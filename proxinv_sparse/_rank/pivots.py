"""Decide the rank from a factor's pins.

With the pins' vectors V, and their like U for the adjoint, S = UᴴK V is the Schur complement of what was
factored. So K is singular just where S is. Entries of S that stand clear of rounding are eliminated, each
adding a term to the inverse. The vectors that are left span both null spaces.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy import ndarray
from scipy.sparse.csgraph import connected_components

from .._algebra import blocks
from .._algebra.blocks import EPS, TINY
from .._algebra.gram import Gram
from .._algebra.margins import CLEAR_ROUNDINGS, NULL_ROUNDINGS, RANK_GAP
from .._algebra.operator import Operator
from .._algebra.status import Unstable
from .._factors.backend import NO_PINS, Factor, Pins
from .._runtime.budget import Budget, Trial
from .is_null import Couplings, couplings, couplings_of_images
from .pins import Inverse, has_many_regular_pins, pin_vectors, pinned_inverse
from .refine import Side, refined
from .scaling import Scaling
from .vectors import Columns, Vectors, members_of

# A pivot of S is used once it has this relative accuracy. Smaller ones are computed afresh in the next round.
_PIVOT_ACCURACY, _MOST_ROUNDS = 1e-6, 8
# M is singular only to rounding if an entry of S is this many times what exact entries would leave.
_INEXACT = 1e3


@dataclass(frozen=True)
class Decomposition:
    """A generalised inverse of K, and the null spaces of K and Kᴴ."""

    inverse: Inverse
    length: float  #: of its answer to a random load, in the units of E
    right: Vectors
    left: Vectors
    places: ndarray  #: the pins of the right null vectors
    is_exact: bool = True  #: those vectors are null for the entries as they are stored
    is_clear: bool = True  #: and a gap parts them from the singular values that are kept
    indefinite: bool = False
    pinned_left: Vectors | None = None  #: those of the pinned rows, where `left` may be `right` again


def decomposed(
    K: Operator,
    scaling: Scaling,
    factored: Callable[[Pins], Factor],
    trial: Trial | None,
    budget: Budget,
    pins: Pins = NO_PINS,
) -> Decomposition:
    inverse, length = pinned_inverse(K, scaling, factored, pins)
    rows, columns = inverse.factor.pins
    if inverse.factor.pins_diagonally and inverse.factor.indefinite and has_many_regular_pins(inverse, K):
        raise Unstable
    V = pin_vectors(inverse.side(K, budget), columns, trial)
    is_shared = K.adjoint is K and np.array_equal(rows, columns)
    U = V if is_shared else pin_vectors(inverse.adjoint.side(K.adjoint, budget), rows, trial)
    least_kept, indefinite = np.inf, inverse.factor.indefinite
    for _ in range(_MOST_ROUNDS):
        sides = inverse.side(K, budget), inverse.adjoint.side(K.adjoint, budget)
        if inverse.terms:
            V, U = (refined(side, one) if one.count else one for side, one in zip(sides, (V, U), strict=True))
            length = blocks.norm(inverse.of_loads(K))
        if not (V.count and U.count):
            return Decomposition(inverse, length, V, U, columns, indefinite=indefinite)
        S = _schur_complement(*sides, V, U)
        if not np.isfinite(S.roundings).all():
            break
        if (most := S.roundings.max(initial=0)) <= CLEAR_ROUNDINGS:
            is_exact = bool((abs(S.values.data) <= _INEXACT * S.floor).all())
            is_clear = is_exact or (most <= NULL_ROUNDINGS and least_kept >= RANK_GAP * most)
            left = V if K.adjoint is K else U
            return Decomposition(inverse, length, V, left, columns, is_exact, is_clear, indefinite, U)
        done = _eliminated(S, budget)
        new_V, new_U = V.columns @ done.right, U.columns @ done.left
        term = new_V[:, done.columns] * (1 / done.pivots), new_U[:, done.rows]
        inverse, least_kept = replace(inverse, terms=(*inverse.terms, term)), min(least_kept, done.roundings)
        inverse = replace(inverse, log_pivots=inverse.log_pivots + float(np.log(abs(done.pivots)).sum()))
        indefinite |= not (np.array_equal(done.rows, done.columns) and done.pivots.real.min() > 0)
        V, U = _without(new_V, done.columns, sides[0]), _without(new_U, done.rows, sides[1])
        columns = np.delete(columns, done.columns)
    raise Unstable


def _schur_complement(right: Side, left: Side, V: Vectors, U: Vectors) -> Couplings:
    if not isinstance(right.K, Gram):
        return couplings(right.matrix, right.scaling, U, V)

    def with_correction(side: Side, vectors: Vectors) -> tuple[Vectors, ndarray]:
        gradient = -side.K.precise_product(vectors.block)
        first = side.solve(gradient)[0]
        return vectors, first + side.solve(side.K.residual(gradient, first, precise=True))[0]

    own = with_correction(right, V)
    return couplings_of_images(right.matrix, own if U is V else with_correction(left, U), own)


def _without(columns: Columns, gone: ndarray, side: Side) -> Vectors:
    return Vectors.packed(
        columns[:, np.delete(np.arange(columns.shape[1]), gone)], side.matrix, side.budget
    ).compact()


@dataclass(frozen=True)
class _Elimination:
    """In leftᴴ S right, each pivot is alone in its row and its column."""

    left: sp.csc_array
    right: sp.csc_array
    rows: ndarray
    columns: ndarray
    pivots: ndarray
    roundings: float  #: of the least clear pivot


def _eliminated(S: Couplings, budget: Budget) -> _Elimination:
    """Gaussian elimination with complete pivoting, in each connected block that has a clear entry."""
    values, (height, width) = S.values, S.values.shape
    links = sp.coo_array((np.ones(values.nnz), (values.row, height + values.col)), (height + width,) * 2)
    labels = connected_components(links, directed=False)[1]
    members, entries = members_of(labels), members_of(labels[values.row])
    changes: tuple[list, list] = [], []
    found = []
    for label in np.unique(labels[values.row[S.roundings > CLEAR_ROUNDINGS]]):
        lines, at = members[label], entries[label]
        rows, columns = lines[lines < height], lines[lines >= height] - height
        places = np.searchsorted(rows, values.row[at]), np.searchsorted(columns, values.col[at])
        block, rounding = (
            np.zeros((rows.size, columns.size), values.dtype),
            np.zeros((rows.size, columns.size)),
        )
        block[places], rounding[places] = values.data[at], S.rounding[at]
        left, right, pivots = _eliminated_block(block, rounding, budget)
        found += [(rows[i], columns[j], pivot, roundings) for i, j, pivot, roundings in pivots]
        for listed, change, numbers in zip(changes, (left, right), (rows, columns), strict=True):
            i, j = np.nonzero(change - np.eye(numbers.size))
            listed.append((change[i, j], numbers[i], numbers[j]))
    transforms = []
    for listed, size in zip(changes, values.shape, strict=True):
        data, i, j = map(np.concatenate, zip(*listed, strict=True))
        transforms.append(sp.csc_array(sp.eye_array(size) + sp.coo_array((data, (i, j)), (size, size))))
    rows, columns, sizes, roundings = map(np.array, zip(*found, strict=True))
    return _Elimination(transforms[0], transforms[1], rows, columns, sizes, float(roundings.min()))


def _eliminated_block(S: ndarray, rounding: ndarray, budget: Budget) -> tuple[ndarray, ndarray, list[tuple]]:
    left, right, pivots = np.eye(S.shape[0], dtype=S.dtype), np.eye(S.shape[1], dtype=S.dtype), []
    needed = CLEAR_ROUNDINGS * rounding + EPS / _PIVOT_ACCURACY * abs(S)
    is_clear = abs(S) > CLEAR_ROUNDINGS * rounding
    while is_clear.any():
        budget.check()
        i, j = np.unravel_index(np.argmax(abs(S) * is_clear), S.shape)
        pivots.append(
            (
                i,
                j,
                S[i, j],
                CLEAR_ROUNDINGS
                * abs(S[i, j])
                / max(needed[i, j] - EPS / _PIVOT_ACCURACY * abs(S[i, j]), TINY),
            )
        )
        below, beside = S[:, j] / S[i, j], S[i] / S[i, j]
        below[i] = beside[j] = 0
        left -= np.outer(left[:, i], below.conj())
        right -= np.outer(right[:, j], beside)
        S -= np.outer(below, S[i])
        needed += np.outer(abs(below), needed[i])
        needed += np.outer(needed[:, j], abs(beside))
        S[i] = S[:, j] = 0
        is_clear = abs(S) > needed
    return left, right, pivots
