"""Rough times, in seconds, of the ways to take a step.

They only order the attempts and say when to give one up. No clock is read, so that the same call always
takes the same route.
"""

from dataclasses import dataclass

import numpy as np

from .._lazy import lazy
from .._memory import available_memory
from ..kernels import structure
from .augmented import augmented_matrix
from .matrix import Matrix, as_matrix

# A column in a block costs this share of a column on its own.
_BLOCK_SHARE = 0.25
_CALL_OVERHEAD = 3e-5


def _effective_columns(columns: int) -> float:
    """The probe is one more column."""
    return 2 + _BLOCK_SHARE * (columns - 1)


def iteration_seconds(matrix: Matrix, columns: int) -> float:
    """One product and CG's updates, for the probe and every column."""
    work = 0.8e-9 * matrix.csr.nnz + 1e-9 * sum(matrix.shape)
    return _effective_columns(columns) * (work + _CALL_OVERHEAD / 2)


def multigrid_seconds(matrix: Matrix, columns: int) -> float:
    return 5e-3 + 1.5e-7 * matrix.csr.nnz + 80 * iteration_seconds(matrix, columns)


@dataclass(frozen=True)
class Fill:
    """What a sparse factor of a matrix with a symmetric pattern would take, from its graph's levels."""

    pattern: Matrix

    @classmethod
    def of_square(cls, matrix: Matrix) -> "Fill":
        return cls(matrix if matrix.is_hermitian else as_matrix(abs(matrix.csr) + abs(matrix.adjoint.csr)))

    @classmethod
    def of_augmented(cls, matrix: Matrix) -> "Fill":
        return cls(augmented_matrix(matrix, 1.0))

    @lazy
    def _levels(self) -> tuple[int, float, float]:
        size = self.pattern.shape[0]
        hub = int(10 * self.pattern.csr.nnz / size + 20)  # an ordering leaves such rows to the end
        _, depth, entries, operations = structure.breadth_first(*self.pattern.rows[:2], hub)
        hubs = float(np.count_nonzero(np.diff(self.pattern.csr.indptr) > hub))
        return depth, min(25 * entries + hubs**2, size**2 / 2), min(operations + hubs**3 / 50, size**3 / 50)

    @property
    def depth(self) -> int:
        return self._levels[0]

    @property
    def entries(self) -> float:
        return self._levels[1] + 3 * self.pattern.csr.nnz

    @property
    def factor_seconds(self) -> float:
        return 3e-4 + 6e-7 * self.pattern.shape[0] + 3e-8 * self.entries + 6e-9 * self._levels[2]

    def solve_seconds(self, columns: int) -> float:
        return (1e-9 * self.entries + _CALL_OVERHEAD) * (1 + _BLOCK_SHARE / 2 * (columns - 1))

    def seconds(self, columns: int, solves: int) -> float:
        return self.factor_seconds + 6 * solves * self.solve_seconds(1) + solves * self.solve_seconds(columns)

    @property
    def fits(self) -> bool:
        """SuperLU's copy and ours are held together for a moment, and its indices have 32 bits."""
        needed = self.entries * 3 * (self.pattern.dtype.itemsize + 4)
        return needed < 1e8 or (self.entries < 2**31 and needed < available_memory())
