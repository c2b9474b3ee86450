"""A real matrix whose rows are spread over the ranks.

PETSc takes its products. A rank also keeps its own rows, with the columns that they reach numbered from 0,
for what PETSc does not offer: residuals in twice the precision, and the sizes that units are found from.
"""

from copy import copy
from itertools import pairwise
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy import ndarray
from scipy.sparse.csgraph import connected_components

from ..._kernels.pieces import label_columns
from ..._runtime.lazy import lazy
from ..blocks import EPS
from ..matrix import (
    ASSEMBLY_NOISE,
    GREATEST_COUPLING,
    SHORT_SUM,
    Matrix,
    without_zeros,
)
from ..operator import Operator
from .petsc import OnBlocks, petsc
from .ranks import Ranks

# Ruiz's sweeps end once every line's largest entry is above this.
_SETTLED, _MOST_SWEEPS = 0.25, 40
# Every rank hears of each piece and each link, so there may be only this many, and so many for each rank.
_MOST_PIECES, _PIECES_A_RANK = 20_000, 64


class _Reach:
    """The columns that a rank's rows reach, in order. All of its own count, between those of others."""

    def __init__(self, space: Ranks, width: int, columns: ndarray) -> None:
        self._space, self._width, self._held = space, width, space.held(width)
        self._first = space.first(width)
        self._ghosts = np.unique(columns[(columns < self._first) | (columns >= self._first + self._held)])
        self.before = int(np.searchsorted(self._ghosts, self._first))
        self.size = self._held + self._ghosts.size

    def numbers(self, columns: ndarray) -> ndarray:
        numbers = columns - (self._first - self.before)
        outside = np.flatnonzero((numbers < self.before) | (numbers >= self.before + self._held))
        found = np.searchsorted(self._ghosts, columns[outside])
        numbers[outside] = found + self._held * (found >= self.before)
        return numbers

    def places(self, numbers: ndarray) -> ndarray:
        own = np.arange(self._first, self._first + self._held, dtype=self._ghosts.dtype)
        return np.concatenate([self._ghosts[: self.before], own, self._ghosts[self.before :]])[numbers]

    @lazy
    def _fetch(self) -> OnBlocks:
        PETSc, space = petsc(), self._space
        ghosts = PETSc.Vec().createSeq(self._ghosts.size, comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(self._ghosts.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        whole = space.collectively(PETSc.Vec().createMPI, (self._held, self._width), comm=space.comm)
        scatter = space.collectively(PETSc.Scatter().create, whole, wanted, ghosts, None)
        return OnBlocks(space, scatter.scatter, whole, ghosts)

    def of(self, X: ndarray) -> ndarray:
        ghosts = self._fetch(X)
        return np.concatenate([ghosts[: self.before], X, ghosts[self.before :]])


class DistributedMatrix(Operator):
    compensates, dtype = True, np.dtype(float)
    space: Ranks

    def __init__(self, space: Ranks, shape: tuple[int, int], rows: sp.csr_array, block_size: int = 1) -> None:
        """`rows` are those held here, in full width, sorted and without duplicates. Nobody changes them."""
        self.space, self.shape, self.block_size = space, shape, block_size
        if not rows.data.all():
            rows = rows.copy()
            rows.eliminate_zeros()
        self._reach = reach = _Reach(space, shape[1], rows.indices)
        self.csr = sp.csr_array(
            (rows.data, reach.numbers(rows.indices), rows.indptr), shape=(rows.shape[0], reach.size)
        )

    @classmethod
    def zeros(cls, space: Ranks, shape: tuple[int, int]) -> Self:
        return cls(space, shape, sp.csr_array((space.held(shape[0]), shape[1])))

    @classmethod
    def of_mat(cls, space: Ranks, mat: Any, block_size: int = 1) -> Self:
        """A copy of an AIJ matrix."""
        starts, columns, values = mat.getValuesCSR()
        shape = mat.getSize()
        rows = sp.csr_array((values, columns, starts), shape=(starts.size - 1, shape[1]))
        rows.sum_duplicates()
        return cls(space, shape, rows, block_size)

    @classmethod
    def _taken_from(cls, space: Ranks, mat: Any) -> Self:
        matrix = cls.of_mat(space, mat)
        space.collectively(mat.destroy)
        return matrix

    @property
    def full_rows(self) -> sp.csr_array:
        """The rows held here, with the columns numbered as in the whole matrix."""
        csr = self.csr
        return sp.csr_array(
            (csr.data, self._reach.places(csr.indices), csr.indptr), shape=(csr.shape[0], self.shape[1])
        )

    def new_mat(self, in_blocks: bool = True) -> Any:
        PETSc, rows = petsc(), self.full_rows
        starts, columns = (part.astype(PETSc.IntType, copy=False) for part in (rows.indptr, rows.indices))
        return self.space.collectively(
            PETSc.Mat().createAIJ,
            tuple(zip(self.held_shape, self.shape, strict=True)),
            self.block_size if in_blocks else 1,
            csr=(starts, columns, rows.data),
            comm=self.space.comm,
        )

    @lazy
    def count(self) -> int:
        """Of the entries on all ranks."""
        return int(self.space.total(np.array(self.csr.nnz)))

    @property
    def product_seconds(self) -> float:
        """With a Krylov method's updates, and the reductions between them."""
        return 1e-4 + (0.8e-9 * self.count + 2e-9 * sum(self.shape)) / self.space.comm.size

    @lazy
    def mat(self) -> Any:
        return self.new_mat()

    @lazy
    def _product(self) -> OnBlocks:
        return OnBlocks(self.space, self.mat.mult, *self.space.collectively(self.mat.createVecs))

    @property
    def by_rows(self) -> Self:
        return self

    def reached(self, x: ndarray) -> ndarray:
        return self._reach.of(x[:, None])[:, 0]

    def apply(self, X: ndarray, out: ndarray | None = None) -> ndarray:
        return self._product(X, out)

    def residual(self, D: ndarray, X: ndarray, precise: bool = False) -> ndarray:
        if precise:
            return Matrix(self.csr).residual(D, self._reach.of(X), precise=True)
        image = self.apply(X)
        return np.subtract(D, image, out=image)

    @lazy
    def pieces(self) -> ndarray:
        """Each rank labels the columns that its rows join. Then the labels of one column are merged."""
        space, labels = self.space, np.empty(self._reach.size, self.csr.indices.dtype)
        counts = space.gathered(label_columns(self.csr.indptr, self.csr.indices, labels))
        labels += sum(counts[: space.comm.rank])
        own = labels[self._reach.before :][: self.held_shape[1]]
        owners = self.reached(own)
        links = np.unique(np.array([one[owners != labels] for one in (labels, owners)], int), axis=1)
        if max(sum(counts), space.count(links[0] >= 0)) > _MOST_PIECES + _PIECES_A_RANK * len(counts):
            return super().pieces
        ends = np.hstack(space.gathered(links))
        graph = sp.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(sum(counts),) * 2)
        return connected_components(graph, directed=False)[1][own]

    def _new_adjoint(self) -> Self:
        own, other, shape = self.full_rows, self._transposed_rows(), (self.shape[1], self.shape[0])
        same = all(
            np.array_equal(getattr(own, name), getattr(other, name)) for name in ("indptr", "indices", "data")
        )
        differs = self.space.anywhere(not same or shape != self.shape)
        return type(self)(self.space, shape, other) if differs else self

    def _transposed_rows(self) -> sp.csr_array:
        """Each rank sends the others its part of their columns. PETSc would insert them one by one."""
        space, (height, width), by_columns = self.space, self.shape, self.csr.T.tocsr()
        places, first = self._reach.places(np.arange(self._reach.size)), space.first(width)
        ends = np.searchsorted(places, [*space.gathered(first), width])
        parts = [
            (places[start:stop], by_columns[start:stop], space.first(height)) if start < stop else None
            for start, stop in pairwise(ends)
        ]
        kind, shape = petsc().IntType, (space.held(width), height)
        blocks = []
        for columns, part, offset in filter(None, space.collectively(space.comm.alltoall, parts)):
            starts = np.zeros(shape[0] + 1, kind)
            starts[columns - first + 1] = np.diff(part.indptr)
            indices = np.add(part.indices, offset, dtype=kind)
            blocks.append(sp.csr_array((part.data, indices, starts.cumsum(dtype=kind)), shape=shape))
        return sum(blocks[1:], blocks[0]) if blocks else sp.csr_array(shape)

    def _per_entry(self, per_row: ndarray) -> ndarray:
        return np.repeat(per_row, np.diff(self.csr.indptr))

    def _row_sums(self, values: ndarray) -> ndarray:
        return self.with_values(values).csr @ np.ones(self.csr.shape[1])

    @lazy
    def _row_extremes(self) -> ndarray:
        """The greatest 2-norm, 1-norm and length of a row."""
        values = self.csr.data
        sizes = np.sqrt(self.row_squares), self._row_sums(abs(values)), np.diff(self.csr.indptr)
        return self.space.greatest(np.array([one.max(initial=0) for one in sizes]))

    @property
    def row_squares(self) -> ndarray:
        with np.errstate(under="ignore"):
            return self._row_sums(self.csr.data**2)

    @lazy
    def _sizes(self) -> tuple[float, float, float]:
        """Bounds from below and above on the norm, and the longest row or column."""
        rows, columns = self._row_extremes.tolist(), self.adjoint._row_extremes.tolist()
        return max(rows[0], columns[0]), (rows[1] * columns[1]) ** 0.5, max(rows[2], columns[2])

    @lazy
    def rounding(self) -> float:
        _, upper, longest = self._sizes
        return EPS * upper * max(1.0, (longest / SHORT_SUM) ** 0.5)

    @lazy
    def norm(self) -> float:
        return self.norm_between(*self._sizes[:2])

    @lazy
    def row_sizes(self) -> ndarray:
        return Matrix(self.csr).row_sizes

    @lazy
    def diagonal(self) -> ndarray:
        return self.csr.diagonal(self._reach.before)

    @lazy
    def multipliers(self) -> ndarray:
        return (self.diagonal == 0) & (np.diff(self.csr.indptr) > 0)

    @lazy
    def pivot_sizes(self) -> ndarray:
        """|diag M|, with the diagonal of the Schur complement in a saddle point's zero block."""
        sizes = abs(self.diagonal)
        if not self.space.count(self.multipliers):
            return sizes
        with np.errstate(over="ignore", under="ignore"):
            inverses = self.reached(np.divide(1.0, sizes, out=np.zeros(sizes.size), where=sizes > 0))
            schur = self.with_values(self.csr.data**2).csr @ inverses
        return np.where(self.multipliers, np.nan_to_num(schur, posinf=0.0), sizes)

    def _is_within(self, factor: float, roots: ndarray) -> bool:
        """Whether |aᵢⱼ| ≤ factor rootsᵢ rootsⱼ throughout."""
        allowed = self._per_entry(factor * roots)
        allowed *= self.reached(roots)[self.csr.indices]
        return not self.space.count(abs(self.csr.data) > allowed)

    @lazy
    def is_hermitian(self) -> bool:
        if self.shape[0] != self.shape[1] or self.adjoint is self:
            return self.shape[0] == self.shape[1]
        gaps = self.with_rows(self.full_rows - self.adjoint.full_rows)
        return gaps._is_within(ASSEMBLY_NOISE, np.sqrt(self.pivot_sizes))

    @lazy
    def semidefinite_diagonal(self) -> ndarray | None:
        plausible = self.is_hermitian and not self.space.count((self.diagonal < 0) | self.multipliers)
        return self.diagonal if plausible and self._is_within(GREATEST_COUPLING, self.diagonal**0.5) else None

    def magnitudes(self, X: ndarray) -> ndarray:
        return Matrix(self.csr).magnitudes(self._reach.of(X))

    def ruiz_factors(self) -> tuple[ndarray, ndarray]:
        """Row and column factors that bring the largest entry of each line near 1."""
        rows, columns = (np.ones(size) for size in self.held_shape)
        for _ in range(_MOST_SWEEPS):
            sides = self.rescaled(rows, columns), self.adjoint.rescaled(columns, rows)
            peaks = [np.where(side.row_sizes > 0, side.row_sizes, 1.0) for side in sides]
            rows, columns = rows / np.sqrt(peaks[0]), columns / np.sqrt(peaks[1])
            if self.space.least(np.concatenate(peaks)) > _SETTLED:
                break
        return rows, columns

    def with_values(self, values: ndarray) -> Self:
        """In the same pattern."""
        other = object.__new__(type(self))
        other.space, other.shape, other.block_size = self.space, self.shape, self.block_size
        other._reach, other.csr = self._reach, copy(self.csr)
        other.csr.data = values
        return other

    def with_rows(self, rows: sp.csr_array) -> Self:
        return type(self)(self.space, self.shape, rows, self.block_size)

    def rescaled(self, rows: ndarray, columns: ndarray) -> Self:
        """diag(rows) M diag(columns)"""
        return self.with_values(Matrix(self.csr).rescaled(rows, self.reached(columns)).csr.data)

    def _diagonal_rows(self, values: ndarray) -> sp.csr_array:
        places = self.space.places(self.shape[1]).astype(self.csr.indices.dtype)
        starts = np.arange(places.size + 1, dtype=places.dtype)
        return sp.csr_array((values, places, starts), shape=(places.size, self.shape[1]))

    def shifted(self, shifts: ndarray) -> Self:
        """M + diag(shifts)"""
        return self.with_rows(self.full_rows + self._diagonal_rows(shifts))

    def made_definite(self, margin: float) -> Self:
        """With a share of the diagonal added that outweighs the rounding in a singular matrix."""
        filled = without_zeros(self.diagonal, self.space)
        return self.shifted(np.where(self.diagonal > 0, margin * filled, filled))

    def gram(self) -> Self:
        """MᵀM, summed from each rank's rows. Times the transpose, a dense column would fetch all of M."""
        return self._taken_from(self.space, self.space.collectively(self.mat.transposeMatMult, self.mat))

    def damped(self, damp: float) -> Self:
        below = self._diagonal_rows(np.full(self.held_shape[1], damp))
        shape = sum(self.shape), self.shape[1]
        return type(self)(self.space, shape, sp.vstack([self.full_rows, below], format="csr"))
