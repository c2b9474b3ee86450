"""Sparse products for multigrid, whose right factor has its columns in groups that share a pattern."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from ..._algebra.matrix import kernel_rows
from ..._kernels import coarsening
from ..._runtime.budget import WORTH_A_THREAD, Budget


@dataclass(frozen=True)
class Grouped:
    """A CSR matrix whose entries are row vectors: one index serves a whole group of columns."""

    starts: ndarray
    groups: ndarray
    values: ndarray  #: one row for each entry
    group_count: int

    @classmethod
    def of(cls, matrix: sp.csr_array | sp.bsr_array) -> "Grouped":
        """From a CSR matrix, or a BSR matrix with blocks of one row."""
        width = matrix.blocksize[1] if matrix.format == "bsr" else 1
        starts, groups = (
            part.astype(np.int32, copy=False).view(np.uint32) for part in (matrix.indptr, matrix.indices)
        )
        return cls(
            starts, groups, np.ascontiguousarray(matrix.data).reshape(-1, width), matrix.shape[1] // width
        )

    def tocsr(self) -> sp.csr_array:
        width = self.values.shape[1]
        if self.values.size >= 2**31:
            raise MemoryError("a multigrid level has too many entries")
        starts, columns = self.starts.view(np.int32), self.groups.view(np.int32)
        if width > 1:
            starts, columns = (
                starts * width,
                (columns[:, None] * width + np.arange(width, dtype=np.int32)).ravel(),
            )
        return sp.csr_array(
            (self.values.ravel(), columns, starts), shape=(starts.size - 1, self.group_count * width)
        )

    def after(self, left: sp.csr_array) -> "Grouped":
        """left @ self, with rows that are not sorted."""
        height, width = left.shape[0], self.values.shape[1]
        starts, places = np.zeros(height + 1, np.uint32), np.full(self.group_count, -1, np.int64)
        groups, values = np.empty(0, np.uint32), np.empty((0, width), self.values.dtype)
        # Pages that are never written cost nothing, so the room can be generous.
        room, done = 4 * self.groups.size + 8 * height + left.nnz // (2 * width), 0
        while done < height:
            filled, room = starts[done], min(room + self.group_count, 2**32 - 1)
            if room <= groups.size:
                raise MemoryError("a multigrid level has too many entries")
            old, groups, values = (
                (groups, values),
                np.empty(room, np.uint32),
                np.empty((room, width), values.dtype),
            )
            groups[:filled], values[:filled] = old[0][:filled], old[1][:filled]
            right, out = (self.starts, self.groups, self.values), (starts, groups, values)
            done = coarsening.multiply_sparse(
                kernel_rows(left), right, out, places, done, tuple(range(width))
            )
            room *= 2
        for array in groups, values:
            array.resize((starts[-1], *array.shape[1:]), refcheck=False)
        return Grouped(starts, groups, values, self.group_count)


def galerkin_product(A: sp.csr_array, grouped: Grouped, P: sp.csr_array, budget: Budget) -> sp.csr_array:
    """PᴴA P, given P in both forms. A large one is summed from halves, with or without a second thread."""

    def share(start: int, end: int) -> sp.csr_array:
        restriction = _rows(P, start, end).conj(copy=False).T.tocsr()
        return grouped.after(_rows(A, start, end)).after(restriction).tocsr()

    size = A.shape[0]
    if A.nnz < WORTH_A_THREAD:
        return share(0, size)
    lower_half = budget.beside(lambda: share(size // 2, size), A.nnz)
    return share(0, size // 2) + lower_half()


def _rows(A: sp.csr_array, start: int, end: int) -> sp.csr_array:
    """A view, where SciPy's slices and its constructor would copy."""
    view, entries = sp.csr_array((end - start, A.shape[1]), dtype=A.dtype), slice(*A.indptr[[start, end]])
    view.data, view.indices = A.data[entries], A.indices[entries]
    view.indptr = A.indptr[start : end + 1] - A.indptr[start]
    return view
