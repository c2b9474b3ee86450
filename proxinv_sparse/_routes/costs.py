"""Rough times, in seconds, of the ways to take a step.

They only order the attempts and say when to give one up. No clock is read, so that the same call always
takes the same route.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._algebra.matrix import Matrix, as_matrix
from .._kernels import elimination, structure
from .._runtime.lazy import lazy
from .._runtime.memory import available_memory
from .augmented import augmented_matrix

# A column in a block costs this share of a column on its own.
_BLOCK_SHARE = 0.2
_CALL_OVERHEAD = 3e-5
# Counting the fill takes time and bits that grow as the square of the size.
_ALWAYS_COUNTED, _NEVER_COUNTED = 6000, 20_000
_WORTH_COUNTING_SECONDS = 3.0


def _effective_columns(columns: int) -> float:
    """The probe is one more column."""
    return 2 + _BLOCK_SHARE * (columns - 1)


def iteration_seconds(matrix: Matrix, columns: int) -> float:
    """One product and CG's updates, for the probe and every column."""
    work = 0.8e-9 * matrix.csr.nnz + 1e-9 * sum(matrix.shape)
    return _effective_columns(columns) * (work + _CALL_OVERHEAD / 2)


def multigrid_seconds(matrix: Matrix, columns: int) -> float:
    return 5e-3 + 2e-7 * matrix.csr.nnz + 100 * iteration_seconds(matrix, columns)


def least_iterations(matrix: Matrix, depth: Callable[[], int]) -> float:
    """Of plain CG on a Laplacian, where information crosses one edge of the graph in each. Otherwise 0."""
    held = matrix.csr.data.sum().real / np.sum(matrix.diagonal.real)
    if held > 0.05:
        return 0.0
    # It spreads more thinly along a wide stencil, and the slowest wave of a free body is twice as long.
    stencil = min(max(matrix.csr.nnz / matrix.shape[0] / 4, 1.5), 6)
    return depth() * stencil * (2 if held < 1e-8 else 1)


@dataclass(frozen=True)
class Fill:
    """What a sparse factor of a square matrix would take, or one of any matrix's augmented form."""

    matrix: Matrix
    augmented: bool = False

    @property
    def size(self) -> int:
        return sum(self.matrix.shape) if self.augmented else self.matrix.shape[0]

    @property
    def is_costly_to_know(self) -> bool:
        return self.size > _ALWAYS_COUNTED

    @lazy
    def _levels(self) -> tuple[int, float, float]:
        """From the widths of the graph's levels, which is right for a mesh and too much for a network."""
        matrix = self.matrix
        if self.augmented:
            matrix = augmented_matrix(matrix, 1.0)
        elif not matrix.is_hermitian:
            matrix = as_matrix(abs(matrix.csr) + abs(matrix.adjoint.csr))
        hub = int(10 * matrix.csr.nnz / self.size + 20)  # an ordering leaves such rows to the end
        _, depth, squares, cubes = structure.breadth_first(*matrix.rows[:2], hub)
        hubs = float(np.count_nonzero(np.diff(matrix.csr.indptr) > hub))
        dense = min(self.matrix.shape)
        # Minimum degree falls behind the best ordering as a mesh grows.
        excess = max(1.0, (self.size / 1e5) ** 0.15)
        entries = min(30 * excess * squares + hubs**2, dense**2) + 3 * matrix.csr.nnz
        return depth, entries, min(15 * excess * cubes + hubs**3 / 3, dense**3 / 3)

    @property
    def is_counted(self) -> bool:
        return not self.is_costly_to_know or (
            self.size <= _NEVER_COUNTED and self._seconds_for(*self._levels[1:]) >= _WORTH_COUNTING_SECONDS
        )

    @lazy
    def _work(self) -> tuple[float, float]:
        """The entries of both triangles, and the multiplications."""
        if not self.is_counted:
            return self._levels[1:]
        size = self.size
        graph, offset = np.zeros((size, size // 64 + 1), np.int64), size - self.matrix.shape[1]
        entries, operations = elimination.minimum_degree_fill(
            *self.matrix.rows[:2], offset, graph, np.zeros(size, np.int64)
        )
        return 2 * entries, operations

    def _seconds_for(self, entries: float, operations: float) -> float:
        return 3e-4 + 6e-7 * self.size + 4e-8 * entries + 3e-10 * operations

    @property
    def depth(self) -> int:
        return self._levels[0]

    @property
    def entries(self) -> float:
        return self._work[0]

    @property
    def factor_seconds(self) -> float:
        return self._seconds_for(*self._work)

    def solve_seconds(self, columns: int) -> float:
        return (1e-9 * self.entries + _CALL_OVERHEAD) * (1 + _BLOCK_SHARE * (columns - 1))

    def seconds(self, columns: int, solves: int) -> float:
        """The data takes one solve more than a probe, to confirm its answer."""
        probes, data = 5 * solves * self.solve_seconds(1), (solves + 1) * self.solve_seconds(columns)
        return self.factor_seconds + probes + data

    @property
    def fits(self) -> bool:
        """SuperLU's copy and ours are held together for a moment, and its indices have 32 bits."""
        needed = self.entries * 3 * (self.matrix.dtype.itemsize + 4)
        return needed < 1e8 or (self.entries < 2**31 and needed < available_memory())
