"""The one equilibration: factors for rows and columns under which singular values mean what they seem to."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from numpy import ndarray

from .._algebra.blocks import TINY
from .._algebra.margins import ROUNDING_CUT
from .._algebra.matrix import Matrix, as_matrix, nearest_powers_of_two, without_zeros
from .._algebra.space import LOCAL, Space
from .._kernels import logarithms, structure
from .._runtime.lazy import lazy

# Units are far apart if the factors spread by more than this. A matrix with a full diagonal can bear more,
# since its preconditioners even it out.
FAR_APART, _FAR_APART_ON_A_DIAGONAL = 100, 1e9
# Factors within this many bits of one another are one unit, so that a block of unknowns is scaled as a whole.
_BITS_TO_A_UNIT, _BITS_OF_MULTIPLIERS = 6, 10
# A semidefinite matrix has no blocks to keep whole, and its diagonal tells the units exactly.
_BITS_ON_A_DIAGONAL = 2
# Entries or factors that spread no further than this leave nothing for a dearer scaling to find.
_NEARLY_EVEN = 1e3
# An entry of a scaled matrix is strong from this size.
_STRONG = 3e-3
_PASSES = 3
# The factors' product must stay within the range of floats.
_MOST_BITS = 480


@dataclass(frozen=True)
class Scaling:
    """E = diag(rows) M diag(columns) has entries near 1. Powers of two round nothing."""

    rows: ndarray
    columns: ndarray
    space: Space = LOCAL

    @classmethod
    def of(cls, matrix: Matrix) -> Self:
        """By the diagonal if M is semidefinite, and else by the first of a few scalings to be convincing."""
        if (diagonal := matrix.semidefinite_diagonal) is not None:
            rows = columns = without_zeros(diagonal, matrix.space) ** -0.5
        else:
            convincing = (pair for pair in _cheap_factors(matrix) if _is_convincing(matrix, *pair))
            rows, columns = next(convincing, None) or _fitted_to_logarithms(matrix)
            if matrix.is_hermitian or matrix.is_symmetric:
                rows = columns = np.sqrt(rows) * np.sqrt(columns)
        return cls._rounded(rows, columns, matrix.space)

    @classmethod
    def of_shorter_side(cls, matrix: Matrix) -> Self:
        """The other side of a rectangular matrix has a vast null space, whose norm must stay as it is."""
        wide = matrix.shape[0] < matrix.shape[1]
        tall = matrix.oriented(wide)
        columns = 1 / without_zeros(tall.adjoint.row_sizes, matrix.space)
        return cls._rounded(np.ones(tall.held_shape[0]), columns, matrix.space).oriented(wide)

    @classmethod
    def _rounded(cls, rows: ndarray, columns: ndarray, space: Space) -> Self:
        powers = nearest_powers_of_two(rows)
        return cls(powers, powers if columns is rows else nearest_powers_of_two(columns), space)

    @lazy
    def spread(self) -> float:
        """By at most this factor it changes the condition number."""
        return spread_of(self.rows, self.space) * spread_of(self.columns, self.space)

    @lazy
    def greatest(self) -> tuple[float, float]:
        return float(self.space.largest(abs(self.rows))), float(self.space.largest(abs(self.columns)))

    def oriented(self, adjoint: bool) -> Self:
        return type(self)(self.columns, self.rows, self.space) if adjoint else self

    def units(self, matrix: Matrix) -> Self | None:
        """A few distinct factors that stand for these, or None if they are not far apart."""
        space, square = self.space, matrix.shape[0] == matrix.shape[1]
        has_diagonal = square and not space.count(matrix.multipliers)
        limit = _FAR_APART_ON_A_DIAGONAL if has_diagonal else FAR_APART
        if self.spread <= limit:
            return None
        occupied = matrix.row_sizes > 0, matrix.adjoint.row_sizes > 0
        if self.rows is not self.columns:
            rows, columns = (
                _few_powers(np.log2(side), filled, space)
                for side, filled in zip((self.rows, self.columns), occupied, strict=True)
            )
        else:
            rows = columns = np.ones(self.rows.size)
            width = _BITS_TO_A_UNIT if matrix.semidefinite_diagonal is None else _BITS_ON_A_DIAGONAL
            for block, bits in (matrix.multipliers, _BITS_OF_MULTIPLIERS), (~matrix.multipliers, width):
                if space.count(filled := (occupied[0] | occupied[1])[block]):
                    rows[block] = _few_powers(np.log2(self.rows[block]), filled, space, bits)
        units = type(self)(rows, columns, space)
        return units if units.spread > limit else None


def scaled_gram(tall: Matrix) -> tuple[Matrix, Scaling]:
    """AᴴA with a diagonal near 1.

    The columns are scaled first, so that no square leaves the range of floats.
    """
    sizes = nearest_powers_of_two(1 / without_zeros(tall.adjoint.row_sizes))
    scaled = tall.rescaled(np.ones(tall.shape[0]), sizes).csr
    gram = as_matrix(scaled.conj().T @ scaled)
    factors = nearest_powers_of_two(without_zeros(gram.diagonal.real) ** -0.5)
    return gram.rescaled(factors, factors), Scaling(*[sizes * factors] * 2)


def spread_of(factors: ndarray, space: Space = LOCAL) -> float:
    return float(space.largest(abs(factors))) / float(space.least(abs(factors)))


def noise_entries(matrix: Matrix) -> ndarray:
    """Which are rounding beside both their row and their column, as cos(π/2) is, with and without scaling."""

    def are_faint(one: Matrix) -> ndarray:
        rows = np.repeat(one.row_sizes, np.diff(one.csr.indptr))
        return abs(one.csr.data) <= ROUNDING_CUT * np.minimum(rows, one.adjoint.row_sizes[one.csr.indices])

    faint = abs(matrix.csr.data) <= ROUNDING_CUT * matrix.norm
    if faint.any() and (faint := are_faint(matrix)).any():
        faint &= are_faint(matrix.rescaled(*matrix.ruiz_factors()))
    return faint


def _cheap_factors(matrix: Matrix) -> Iterator[tuple[ndarray, ndarray]]:
    """Under each, no entry is far above 1. The mildest come first."""
    space = matrix.space
    if (
        matrix.shape[0] == matrix.shape[1]
        and space.count(matrix.multipliers)
        and space.count(matrix.diagonal)
    ):
        factors = without_zeros(matrix.pivot_sizes, space) ** -0.5
        if space.largest(matrix.rescaled(factors, factors).row_sizes) * _STRONG < 1:
            yield factors, factors
    elif not (matrix.is_hermitian or matrix.is_symmetric):
        yield 1 / without_zeros(matrix.row_sizes, space), np.ones(matrix.held_shape[1])
        yield np.ones(matrix.held_shape[0]), 1 / without_zeros(matrix.adjoint.row_sizes, space)
    yield matrix.ruiz_factors()


def _is_convincing(matrix: Matrix, rows: ndarray, columns: ndarray) -> bool:
    """Whether the strong entries alone hold the scaled matrix together. Otherwise a soft block may hide."""
    space, scaled = matrix.space, matrix.rescaled(rows, columns)
    if matrix.shape[0] == matrix.shape[1]:
        if space.count((abs(scaled.diagonal) < _STRONG)[matrix.diagonal != 0]):
            return False
        if not space.count(matrix.multipliers) and Scaling(rows, columns, space).spread <= _NEARLY_EVEN:
            return True
    if space.is_distributed:  # nobody has the graph to walk, but every line must have a strong entry
        sizes = scaled.row_sizes, scaled.adjoint.row_sizes
        return not any(space.count((one > 0) & (one < _STRONG)) for one in sizes)
    sets = structure.linked_sets(*scaled.rows, matrix.shape[1], _STRONG)
    return sets == 1 or sets == structure.linked_sets(*scaled.rows, matrix.shape[1], 0.0)


def _fitted_to_logarithms(matrix: Matrix) -> tuple[ndarray, ndarray]:
    """Curtis and Reid's scaling, which does not depend on the caller's units, and then Ruiz's sweeps."""
    sizes, rows, columns = abs(matrix.csr.data), np.zeros(matrix.shape[0]), np.zeros(matrix.shape[1])
    if matrix.space.is_distributed or sizes.max() <= _NEARLY_EVEN * sizes.min():
        return matrix.ruiz_factors()
    kept = matrix.csr.copy()
    kept.data[noise_entries(matrix)] = 0  # a fit would scale them up into equations
    kept.eliminate_zeros()
    fit = (
        *Matrix(kept).rows[:2],
        np.ones(kept.nnz),
        np.log2(np.maximum(abs(kept.data), TINY)),
        rows,
        columns,
    )
    for k in range(_PASSES):
        if k:
            logarithms.weigh_down_faint(*fit)
        logarithms.fit_exponents(*fit)
    if matrix.is_hermitian or matrix.is_symmetric:
        rows = columns = (rows + columns) / 2
    rows, columns = (np.exp2(np.clip(bits, -_MOST_BITS, _MOST_BITS)) for bits in (rows, columns))
    more = matrix.rescaled(rows, columns).ruiz_factors()
    return rows * more[0], columns * more[1]


def _few_powers(bits: ndarray, occupied: ndarray, space: Space, width: int = _BITS_TO_A_UNIT) -> ndarray:
    """2**bits, with each cluster of exponents at its mean. An empty line joins the most common."""
    whole = np.rint(bits.clip(-2 * _MOST_BITS, 2 * _MOST_BITS)).astype(int)
    present = whole[occupied]
    least, most = int(space.least(present)), int(space.largest(present))
    if most - least <= width:
        return np.full(bits.size, 2.0 ** ((least + most) // 2))
    counts = space.total(np.bincount(present - least, minlength=most - least + 1))
    levels, weights = np.zeros(counts.size), counts.tolist()
    clusters = [[level for level, weight in enumerate(weights) if weight]]  # lists, since they are short
    while clusters:
        cluster = clusters.pop()
        if cluster[-1] - cluster[0] <= width:
            mean = sum(level * weights[level] for level in cluster) / sum(weights[level] for level in cluster)
            levels[cluster[0] : cluster[-1] + 1] = round(mean) + least
        else:  # cut at the widest gap, or else as near the middle as can be
            ends = cluster[0] + cluster[-1]
            merits = [b - a - abs(a + b - ends) / (2 * counts.size) for a, b in pairwise(cluster)]
            cut = 1 + merits.index(max(merits))
            clusters += cluster[:cut], cluster[cut:]
    return np.exp2(levels)[np.where(occupied, whole - least, counts.argmax())]
