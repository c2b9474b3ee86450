"""Sparse matrices of small dense blocks."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._kernels import coarsening, patterns
from .._kernels.rows import Rows
from .._kernels.sharing import grain_of, part_count
from .._runtime.lazy import lazy
from .._runtime.team import seats


class ByColumns(NamedTuple):
    """The pattern of a transpose."""

    starts: ndarray
    rows: ndarray
    places: ndarray  #: of the blocks in the matrix itself


@dataclass(frozen=True)
class Blocks:
    """Block CSR, whose rows need not be sorted. Unlike SciPy's, it is made without a check or a copy."""

    starts: ndarray
    columns: ndarray
    values: ndarray  #: one block for each of `columns`
    column_count: int

    @classmethod
    def of(cls, A: sp.csr_array) -> "Blocks":
        check_count(A.nnz)
        starts, columns = (
            part.astype(np.int32, copy=False).view(np.uint32) for part in (A.indptr, A.indices)
        )
        return cls(starts, columns, A.data[:, None, None], A.shape[1])

    @classmethod
    def between(cls, members: ndarray, A: sp.csr_array) -> "Blocks":
        """A's couplings between nodes, each of which has a row of `members` for its unknowns."""
        (count, side), scalar = members.shape, cls.of(A)
        nodes, components = np.empty((2, A.shape[0]), np.uint32)
        nodes[members], components[members] = np.arange(count)[:, None], np.arange(side)
        starts, cut = np.zeros(count + 1, np.uint32), (count, grain_of(count, A.nnz))
        seen_by = np.zeros((seats(), count), np.uint32)
        coarsening.count_links(*cut, scalar.starts, scalar.columns, members, nodes, seen_by, starts[1:])
        size = accumulate(starts)
        blocks = cls(starts, np.empty(size, np.uint32), np.empty((size, side, side), A.dtype), count)
        rows, out = (scalar.starts, scalar.columns, A.data), blocks.flat
        coarsening.gather_blocks(*cut, rows, members, nodes, components, np.zeros_like(seen_by), out)
        return blocks

    @classmethod
    def packed(
        cls, begins: ndarray, starts: ndarray, columns: ndarray, values: ndarray, count: int
    ) -> "Blocks":
        """Of rows that lie anywhere from their `begins`. `starts` is 0 and their lengths, and is reused."""
        size, (_, height, width) = accumulate(starts), values.shape
        out = cls(starts, np.empty(size, np.uint32), np.empty((size, height, width), values.dtype), count)
        patterns.pack_rows(*out.cut, begins, columns, values.ravel(), height * width, *out.flat)
        return out

    @property
    def rows(self) -> Rows:
        return self.starts, self.columns, self.values

    @property
    def flat(self) -> Rows:
        return self.starts, self.columns, self.values.ravel()

    @property
    def row_count(self) -> int:
        return self.starts.size - 1

    @property
    def cut(self) -> tuple[int, int]:
        """How a pass over it is shared out."""
        return self.row_count, grain_of(self.row_count, self.values.size + self.row_count)

    def with_values(self, values: ndarray) -> "Blocks":
        """Other blocks in the same places. The pattern is transposed once for both."""
        other = Blocks(self.starts, self.columns, values, self.column_count)
        other.__dict__["by_columns"] = self.by_columns
        return other

    def with_entries(self, entries: ndarray) -> sp.csr_array:
        """The matrix that has one of `entries` in place of each block."""
        matrix = sp.csr_array((self.row_count, self.column_count), dtype=entries.dtype)
        matrix.data, matrix.indices, matrix.indptr = entries, *self._signed_indices()
        return matrix

    def _signed_indices(self) -> tuple[ndarray, ndarray]:
        check_count(self.values.size)
        return self.columns.view(np.int32), self.starts.view(np.int32)

    def tocsr(self) -> sp.csr_array:
        _, height, width = self.values.shape
        if height == width == 1:
            return self.with_entries(self.values.ravel())
        shape = self.row_count * height, self.column_count * width
        return sp.bsr_array((self.values, *self._signed_indices()), shape=shape).tocsr()

    @lazy
    def by_columns(self) -> ByColumns:
        """It is the same however the columns are cut, and scattered ones are read once for each part."""
        count, size = self.column_count, self.columns.size
        cut = self.row_count, grain_of(self.row_count, size)
        reach = np.empty((part_count(*cut), 4), np.uint32)
        patterns.find_reach(*cut, self.starts, self.columns, reach)
        given = count, count // (1 if len(reach) == 1 else seats()) + 1, self.starts, self.columns, reach
        found = ByColumns(
            np.zeros(count + 1, np.uint32), np.empty(size, np.uint32), np.empty(size, np.uint32)
        )
        patterns.list_by_columns(*given, found.starts[1:], found.rows[:0], found.places[:0])
        accumulate(found.starts)
        patterns.list_by_columns(*given, found.starts.copy(), found.rows, found.places)
        return found


def accumulate(starts: ndarray) -> int:
    """Turn 0 and the lengths of rows into their starts. Returns the whole length."""
    return int(np.cumsum(starts, out=starts, dtype=starts.dtype)[-1])


def check_count(entries: int) -> None:
    if entries >= 2**31:
        raise MemoryError("a multigrid level has too many entries")
