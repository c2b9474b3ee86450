"""Sparse matrices of small dense blocks, and the products of them that multigrid takes."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from ..._algebra.matrix import kernel_rows
from ..._kernels import coarsening
from ..._kernels.rows import Rows
from ..._runtime.budget import WORTH_A_THREAD, Budget

# The budget is checked after about this many entries of a left factor.
_STRETCH = 2**21


class TooDense(Exception):
    """A product has more entries than it was allowed."""


@dataclass(frozen=True)
class Blocks:
    """Block CSR, whose rows need not be sorted. Unlike SciPy's, it is made without a check or a copy."""

    starts: ndarray
    columns: ndarray
    values: ndarray  #: one block for each of `columns`
    column_count: int

    @classmethod
    def of(cls, A: sp.csr_array) -> "Blocks":
        _check_count(A.nnz)
        starts, columns = (
            part.astype(np.int32, copy=False).view(np.uint32) for part in (A.indptr, A.indices)
        )
        return cls(starts, columns, A.data[:, None, None], A.shape[1])

    @classmethod
    def between(cls, members: ndarray, A: sp.csr_array) -> "Blocks":
        """A's couplings between nodes, each of which has a row of `members` for its unknowns."""
        count, side = members.shape
        if side == 1:
            return cls.of(A)
        nodes, components = np.empty((2, A.shape[0]), np.uint32)
        nodes[members], components[members] = np.arange(count)[:, None], np.arange(side)
        starts, columns = np.zeros(count + 1, np.uint32), np.empty(A.nnz + 1, np.uint32)
        coarsening.link_nodes(*kernel_rows(A)[:2], members, nodes, starts, columns)
        blocks = cls(starts, columns[: starts[-1]].copy(), np.zeros((starts[-1], side, side), A.dtype), count)
        coarsening.gather_blocks(kernel_rows(A), members, nodes, components, blocks.rows)
        return blocks

    @property
    def rows(self) -> Rows:
        return self.starts, self.columns, self.values

    @property
    def row_count(self) -> int:
        return self.starts.size - 1

    def with_entries(self, entries: ndarray) -> sp.csr_array:
        """The matrix that has one of `entries` in place of each block."""
        matrix = sp.csr_array((self.row_count, self.column_count), dtype=entries.dtype)
        matrix.data, matrix.indices, matrix.indptr = entries, *self._signed_indices()
        return matrix

    def _signed_indices(self) -> tuple[ndarray, ndarray]:
        _check_count(self.values.size)
        return self.columns.view(np.int32), self.starts.view(np.int32)

    def tocsr(self) -> sp.csr_array:
        _, height, width = self.values.shape
        if height == width == 1:
            return self.with_entries(self.values.ravel())
        shape = self.row_count * height, self.column_count * width
        return sp.bsr_array((self.values, *self._signed_indices()), shape=shape).tocsr()

    def adjoint(self) -> "Blocks":
        if self.values.shape[1:] == (1, 1):
            return Blocks.of(self.tocsr().conj(copy=False).T.tocsr())
        places = Blocks.of(self.with_entries(np.arange(self.columns.size)).T.tocsr())
        values = self.values.take(places.values.ravel(), axis=0).conj().transpose(0, 2, 1)
        return replace(places, values=np.ascontiguousarray(values))


def product(left: Blocks, right: Blocks, budget: Budget, most: float = inf) -> Blocks:
    """left @ right, if it has at `most` so many entries. A second thread does not change its bits."""
    if budget.threads == 1 or left.values.size < WORTH_A_THREAD:
        return _product(left, right, budget, most)
    middle = np.searchsorted(left.starts, left.starts[-1] // 2)
    upper, lower = replace(left, starts=left.starts[: middle + 1]), replace(left, starts=left.starts[middle:])
    second = budget.beside(lambda: _product(lower, right, budget, most), left.values.size)
    halves = _product(upper, right, budget, most), second()
    if sum(half.values.size for half in halves) > most:
        raise TooDense
    return Blocks(
        np.append(halves[0].starts, halves[1].starts[1:] + halves[0].starts[-1]),
        np.concatenate([half.columns for half in halves]),
        np.concatenate([half.values for half in halves]),
        right.column_count,
    )


def _product(left: Blocks, right: Blocks, budget: Budget, most: float) -> Blocks:
    (_, height, depth), width, count = left.values.shape, right.values.shape[2], right.column_count
    sides = [tuple(range(side)) for side in (height, depth, width)]
    dtype = np.result_type(left.values, right.values)
    factor = right.starts, right.columns, right.values.astype(dtype, copy=False).reshape(-1, width)
    stretch = max(1, _STRETCH * left.row_count // max(left.values.size, 1))
    # Pages that are never written cost nothing, so the room can be generous.
    room = int(min(2 * left.columns.size + 2 * right.columns.size, most / (height * width))) + count + 1
    starts, columns = np.zeros(left.row_count + 1, np.uint32), np.empty(room, np.uint32)
    values, done = np.empty((room * height, width), dtype), 0
    while done < left.row_count:
        budget.check()
        end = min(done + stretch, left.row_count)
        rows = left.starts[: end + 1], left.columns, left.values.ravel()
        done = coarsening.multiply_sparse(rows, factor, (starts, columns, values), done, count, *sides)
        if int(starts[done]) * height * width > most:
            raise TooDense
        if done < end:
            room *= 2
            _check_count(room // 2)
            columns, values = _grown(columns, room), _grown(values, room * height)
    columns.resize(starts[-1], refcheck=False)
    values.resize((starts[-1], height, width), refcheck=False)
    return Blocks(starts, columns, values, count)


def _check_count(entries: int) -> None:
    if entries >= 2**31:
        raise MemoryError("a multigrid level has too many entries")


def _grown(array: ndarray, length: int) -> ndarray:
    longer = np.empty((length, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer


def galerkin_product(A: Blocks, P: Blocks, budget: Budget, most: float = inf) -> Blocks:
    """PᴴA P, if it has at `most` so many entries."""
    return product(P.adjoint(), product(A, P, budget), budget, most)
