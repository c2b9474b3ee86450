"""Factor a matrix without the rows and columns whose pivots vanish, and find the vector that each stands for.

Let G be the inverse of the part that is factored, with zeros at the pins. A pin's vector is 1 there and 0 at
the other pins, and satisfies all the equations that were not left out. Every null vector is a combination of
these.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy import ndarray
from scipy.sparse.csgraph import connected_components

from .._algebra import blocks
from .._algebra.blocks import TINY
from .._algebra.gram import Gram
from .._algebra.margins import STILL_NULL
from .._algebra.matrix import Matrix
from .._algebra.operator import Operator
from .._algebra.status import RouteFailed, Unstable
from .._factors.backend import NO_PINS, Factor, Pins
from .._runtime.budget import Budget, Trial
from .basis import Basis
from .refine import Side, refined
from .scaling import Scaling
from .vectors import Columns, Vectors, linked, new_block, pattern_of, place_within

# A factor whose inverse is larger than this in the units of E may hide a null vector, and gets another pin.
_LARGEST_INVERSE, _MOST_FACTORS = 3e12, 4
# The search for more pins takes this many loads. It pins answers longer than the second, as far as the
# rounding of the longest leaves them resolved.
_LOADS, _LONG, _RESOLVED = 12, 1e9, 1e-12
# So many pins that are not null cost more than a factor that pivots.
_MANY_REGULAR = 32
# So many vectors get a column each. Of more, those that lie apart share one, starting with this many columns.
_FIRST_WIDTH = 16
# A block with fewer entries is quicker to solve for than to search for further ways to share it.
_SMALL_BLOCK = 2e6
# The solves that one column takes in all, each as a share of a solve by itself.
_SOLVES_PER_COLUMN = 2.0


@dataclass(frozen=True)
class Inverse:
    """G, plus a term v uᴴ for each pin that has proved not to be null. It is in the caller's units."""

    factor: Factor
    scaling: Scaling
    terms: tuple[tuple[Columns, Columns], ...] = ()
    is_adjoint: bool = False
    log_pivots: float = 0.0  #: the sum of log |pivot| over the terms

    def __call__(self, B: ndarray) -> ndarray:
        X = self.factor.solve(B, self.is_adjoint, (self.scaling.rows, self.scaling.columns))
        for V, U in self.terms:
            X += V @ (U.T @ B.conj()).conj()
        return X

    @property
    def adjoint(self) -> Self:
        terms = tuple((U, V) for V, U in self.terms)
        return replace(self, scaling=self.scaling.oriented(True), terms=terms, is_adjoint=not self.is_adjoint)

    def side(self, K: Operator, budget: Budget) -> Side:
        return Side(K, lambda B: (self(B), 0.0), self.scaling, budget)

    def of_loads(self, K: Operator, width: int = 2) -> ndarray:
        """Its answers to random loads, in the units of E."""
        rows, columns = self.scaling.rows[:, None], self.scaling.columns[:, None]
        return self(K.adjoint.random(width, "inverse") / rows) / columns


def pinned_inverse(
    K: Operator, scaling: Scaling, factored: Callable[[Pins], Factor], pins: Pins = NO_PINS
) -> tuple[Inverse, float]:
    """G, and the length of its answer to a random load.

    A null vector that is tiny where it is eliminated last makes no tiny pivot. It shows in those answers, and
    is pinned where they are largest.
    """
    for _ in range(_MOST_FACTORS):
        inverse = Inverse(factored(pins), scaling)
        if (length := blocks.norm(inverse.of_loads(K))) <= _LARGEST_INVERSE:
            return inverse, length
        right, left = inverse.of_loads(K, _LOADS), inverse.adjoint.of_loads(K.adjoint, _LOADS)
        if not np.isfinite(right.sum() + left.sum()):
            break
        rows, columns = _holding(left, right, *components(K), inverse.factor.pins_diagonally)
        held = inverse.factor.pins  # were these let go, other pivots would take their places
        pins = Pins(np.union1d(held.rows, rows), np.union1d(held.columns, columns))
    raise Unstable


def _holding(left: ndarray, right: ndarray, row_labels: ndarray, labels: ndarray, diagonally: bool) -> Pins:
    """Pins for the long directions among those answers, by partial pivoting in all components at once."""
    least, rows_found, columns_found = max(_LONG, _RESOLVED * abs(right).max()), [], []
    for _ in range(right.shape[1]):
        left_sizes, right_sizes = abs(left).max(axis=1), abs(right).max(axis=1)
        is_long = np.bincount(labels, right_sizes**2, row_labels.max() + 1) >= least**2
        if diagonally:
            rows = columns = _peaks(labels, right_sizes * left_sizes)
        else:
            rows, columns = _peaks(row_labels, left_sizes), _peaks(labels, right_sizes)
        rows, columns = rows[is_long[row_labels[rows]]], columns[is_long[labels[columns]]]
        if not columns.size:
            break
        rows_found.append(rows)
        columns_found.append(columns)
        left, right = _eliminated_at(left, rows, row_labels), _eliminated_at(right, columns, labels)
    return Pins(np.concatenate(rows_found), np.concatenate(columns_found))


def _eliminated_at(answers: ndarray, places: ndarray, labels: ndarray) -> ndarray:
    """In each component that has one of the places, combinations of the answers that are zero there."""
    pivots = np.zeros((labels.max() + 1, answers.shape[1]), answers.dtype)
    pivots[labels[places]] = (
        answers[places] / np.maximum(np.linalg.norm(answers[places], axis=1), TINY)[:, None]
    )
    along = pivots[labels]
    return answers - (answers * along.conj()).sum(axis=1, keepdims=True) * along


def has_many_regular_pins(inverse: Inverse, K: Operator) -> bool:
    """Whether many pins come only of a poor order of pivots, as random mixtures of them show."""
    (rows, columns), scaling = inverse.factor.pins, inverse.scaling
    if columns.size <= 2 * _MANY_REGULAR:
        return False
    mixtures = np.zeros((K.shape[1], _MANY_REGULAR), K.dtype)
    mixtures[columns] = scaling.columns[columns, None] * K.random(_MANY_REGULAR, "pins")[columns]
    mixtures -= inverse(K.apply(mixtures))
    sizes = np.linalg.svd(scaling.rows[rows, None] * K.apply(mixtures)[rows], compute_uv=False)
    return bool(sizes[-1] > STILL_NULL * blocks.norms(mixtures / scaling.columns[:, None]).max())


def _peaks(labels: ndarray, sizes: ndarray) -> ndarray:
    """Where `sizes` is largest in each component."""
    order = np.lexsort((-sizes, labels))
    return order[np.flatnonzero(np.diff(labels[order], prepend=-1))]


def components(K: Operator) -> tuple[ndarray, ndarray]:
    """A label for each row and each column. No entry joins two labels."""
    csr = (K.A if isinstance(K, Gram) else K.entries).csr
    if csr.shape[0] == csr.shape[1] and not isinstance(K, Gram):
        return (
            connected_components(pattern_of(csr), directed=False)[1],
        ) * 2  # a pivot may join row i to column i
    columns, rows = np.split(linked(csr), [csr.shape[1]])
    return columns if isinstance(K, Gram) else rows, columns


def firmest_pins(V: Vectors, units: ndarray) -> ndarray:
    """Where partial pivoting would hold the vectors V."""
    if not V.count:
        return NO_PINS.columns
    basis = Basis(V.with_block(V.block / units[:, None]))
    columns = sp.csc_array(basis.vectors.sparse)
    pins = abs(columns).argmax(axis=0)
    for group in basis.overlapping():
        rows = np.unique((part := columns[:, group]).indices)
        pins[group] = rows[np.argsort(scipy.linalg.lu(part[rows].toarray(), p_indices=True)[0])[: group.size]]
    return np.unique(pins)


def pin_vectors(side: Side, pins: ndarray, trial: Trial | None) -> Vectors:
    """One for each pin, in their order.

    Vectors of separate components, or far from each other, share solves.
    """
    size, dtype, loads = side.K.shape[1], side.K.dtype, side.scaling.columns[pins]

    def solved(which: ndarray, columns: ndarray) -> ndarray:
        block = new_block(size, columns.max() + 1, dtype)
        block[pins[which], columns] = loads[which]
        block += side.correction(block)[0]
        return refined(side, Vectors.dense(block)).block

    pending = np.arange(pins.size)
    if pins.size <= _FIRST_WIDTH // 2:
        return Vectors.dense(solved(pending, pending) if pins.size else np.empty((size, 0), dtype))
    labels, width, spent = components(side.K)[1], _FIRST_WIDTH, 0.0
    blocks_found, owners_found = [], []
    while pending.size:
        places = place_within(labels[pins[pending]])
        is_last = places.max() < 4 * width or (width > _FIRST_WIDTH and size * places.max() < _SMALL_BLOCK)
        width = places.max() + 1 if is_last else width
        spent += _SOLVES_PER_COLUMN * width
        if (
            trial is not None
            and width > _FIRST_WIDTH
            and not trial(spent - _SOLVES_PER_COLUMN * width, spent)
        ):
            raise RouteFailed
        block, owners = solved(pending, columns := places % width), np.empty((size, width), np.int32)
        is_crowded = (np.bincount(labels[pins[pending]], minlength=labels.max() + 1) > width)[labels]
        if is_crowded.any():
            block *= side.significant(block) | ~is_crowded[:, None]
            block[pins[pending], columns] = loads[pending]
        for j in range(width):
            pieces = _pieces(side.matrix, labels, is_crowded, block[:, j]) if is_crowded.any() else labels
            which = pending[columns == j]
            is_alone = np.bincount(pieces[pins[which]], minlength=pieces.max() + 1) == 1
            owner = np.full(is_alone.size, -1)
            owner[pieces[pins[which]]] = which
            owners[:, j] = np.where(is_alone, owner, -1)[pieces]
        used = (owners >= 0).any(axis=0)
        blocks_found.append(np.where(owners >= 0, block, 0)[:, used])
        owners_found.append(owners[:, used])
        pending, width = pending[owners[pins[pending], columns] != pending], 4 * width
    return Vectors(
        np.ascontiguousarray(np.hstack(blocks_found)), np.hstack(owners_found), pins.size
    ).compact()


def _pieces(matrix: Matrix, labels: ndarray, is_crowded: ndarray, column: ndarray) -> ndarray:
    """`labels`, with each crowded component cut into the parts of `column` that no row joins."""
    pieces, first = np.where(is_crowded, labels.max() + 1, labels), labels.max() + 2
    support = np.flatnonzero(is_crowded & (column != 0))
    pieces[support] = first + linked(matrix.adjoint.csr[support])[matrix.shape[0] :]
    return pieces
