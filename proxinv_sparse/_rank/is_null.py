"""The one test of whether a vector is null. It has no units.

Rounding each entry of M changes uᴴM v by at most ε |u|ᵀ|M||v|, however rows and columns are scaled. So a pair
of vectors stands for a zero singular value if uᴴM v is within a few such roundings. The residual of a
rectangular M is measured in the caller's norm, so there u is M v itself, and rounding counts by its norm.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._algebra.blocks import EPS, TINY
from .._algebra.margins import NULL_ROUNDINGS, ROUNDING_CUT
from .._algebra.matrix import SHORT_SUM, Matrix
from .._algebra.operator import Operator
from .scaling import Scaling, noise_entries
from .vectors import Columns, Vectors


@dataclass(frozen=True)
class Cut:
    """The test in norms. It is all there is under `rcond`, and what steers an iterative search otherwise."""

    norm: float
    relative: float
    is_given: bool  #: by the caller. It then applies to M as it stands, however that is scaled

    @classmethod
    def of(cls, operator: Operator, rcond: float | None) -> "Cut":
        if rcond is None:
            return cls(operator.norm, ROUNDING_CUT, is_given=False)
        return cls(operator.power_norm(rounds=200, settled=1e-4), rcond, is_given=True)

    @property
    def kept(self) -> float:
        """Singular values that count must be shown to lie above this."""
        return self.relative * self.norm

    @property
    def null(self) -> float:
        """Those that are dropped must lie below this."""
        return self.kept if self.is_given else self.kept / 3


class Couplings(NamedTuple):
    """For left vectors U and right vectors V, as sparse matrices with one pattern."""

    values: sp.coo_array  #: UᴴM V
    rounding: ndarray  #: how much of each entry rounding can explain
    floor: ndarray  #: the part of that which would be there even if M's entries were exact

    @property
    def roundings(self) -> ndarray:
        return abs(self.values.data) / np.maximum(self.rounding, TINY)


def uncertainty_of(matrix: Matrix) -> Matrix:
    """How far each entry may be from what was meant: one rounding, or all of it if it looks like noise."""
    sizes = abs(matrix.csr.data)
    return matrix.with_values(sizes * np.where(noise_entries(matrix), 1.0, EPS))


def couplings(matrix: Matrix, scaling: Scaling, U: Vectors, V: Vectors) -> Couplings:
    """Of vectors that are accurate to rounding. Their errors then enter only to second order."""
    images = V.images(matrix, matrix.precise_product(V.block))
    reach = images.with_block(uncertainty_of(matrix).apply(abs(V.block)))
    values = sp.coo_array(U.columns.conj().T @ images.columns)
    left, right = U.lengths(U.block / scaling.rows[:, None]), V.lengths(V.block / scaling.columns[:, None])
    floor = EPS**2 * left[values.row] * right[values.col]
    return Couplings(values, _entries_at(abs(U.columns).T @ reach.columns, values) + floor, floor)


def couplings_of_images(matrix: Matrix, U: tuple[Vectors, ndarray], V: tuple[Vectors, ndarray]) -> Couplings:
    """(M U)ᴴ(M V), for a tall M. Errors enter to first order, so each side comes with its correction."""

    def side(vectors: Vectors, correction: ndarray) -> tuple[Vectors, ndarray, ndarray]:
        image = matrix.precise_product(vectors.block) + matrix.apply(vectors.with_block(correction).block)
        images = vectors.images(matrix, image)
        return images, images.lengths(), EPS * images.lengths(matrix.magnitudes(vectors.block))

    right, right_lengths, right_rounding = side(*V)
    left, left_lengths, left_rounding = (right, right_lengths, right_rounding) if U[0] is V[0] else side(*U)
    values = sp.coo_array(left.columns.conj().T @ right.columns)
    i, j = values.coords
    rounding = (left_lengths[i] * right_rounding[j] + left_rounding[i] * right_lengths[j]) / 2
    return Couplings(values, rounding, 1e-7 * rounding)


def _entries_at(matrix: Columns, places: sp.coo_array) -> ndarray:
    if not places.nnz:
        return np.zeros(0)
    return (matrix if isinstance(matrix, ndarray) else sp.csr_array(matrix))[places.row, places.col]


def block_is_null(matrix: Operator, U: ndarray, V: ndarray, floor: float) -> bool:
    """The test for a few dense vectors, which may be spread over ranks. Their errors add up to `floor`."""
    gram = matrix.space.gram
    rounding = EPS * gram(abs(U), matrix.magnitudes(V)) + floor
    return bool((abs(gram(U, matrix.precise_product(V))) <= NULL_ROUNDINGS * rounding).all())


def row_roundings(operator: Operator, V: ndarray) -> ndarray:
    """Each entry of M V in its own roundings. If all are few, V passes the test with any left vectors."""
    image = abs(operator.precise_product(V))
    if operator.by_rows is None:  # only the size of its rounding is known, and not where that falls
        typical = operator.space.norms(V) / operator.shape[0] ** 0.5
        return image / np.maximum(EPS * operator.norm * typical, TINY)
    growth = np.sqrt(np.maximum(1.0, np.diff(operator.by_rows.csr.indptr) / SHORT_SUM))  # of a long sum
    return np.minimum(image / np.maximum(EPS * growth[:, None] * operator.magnitudes(V), TINY), 1 / EPS)


def are_null(matrix: Operator, V: ndarray) -> ndarray:
    """Which columns are null by the mean square of those roundings, over the rows that they meet."""
    squares = row_roundings(matrix, V) ** 2
    return matrix.space.total((squares - NULL_ROUNDINGS**2 * (squares > 0)).sum(axis=0)) <= 0


def null_columns(matrix: Matrix, vectors: Matrix) -> ndarray:
    """Which sparse vectors are null, by the mean square of the roundings in the rows that each meets."""
    image, sizes = abs(matrix.csr @ vectors.csr), sp.csr_array(abs(matrix.csr) @ abs(vectors.csr))
    sizes.data = 1 / np.maximum(EPS * sizes.data, TINY)
    roundings, count = sp.csr_array(image * sizes), vectors.shape[1]
    squares = np.bincount(roundings.indices, roundings.data**2, count)
    return squares <= NULL_ROUNDINGS**2 * np.bincount(sizes.indices, minlength=count)
