"""Apply a multigrid hierarchy to blocks: a symmetric V(1,1) cycle with Gauss-Seidel smoothing."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from ..._algebra.blocks import seen_by
from ..._algebra.matrix import Matrix, kernel_rows
from ..._kernels import structure, sweeps
from ..._kernels.lanes import lane_groups
from ..._kernels.rows import Rows
from ..._krylov.systems import Preconditioner


@dataclass(frozen=True)
class Level:
    lower: Rows
    upper: Rows
    inverse_diagonal: ndarray
    prolongation: Rows
    coarse_size: int

    @classmethod
    def of(cls, A: sp.csr_array, diagonal: ndarray, prolongation: sp.csr_array) -> "Level":
        inverse = np.divide(1.0, diagonal, out=np.zeros(diagonal.size), where=diagonal > 0)
        lower, upper = structure.split_triangles(*kernel_rows(A))
        return cls(lower, upper, inverse, kernel_rows(prolongation), prolongation.shape[1])


@dataclass(frozen=True)
class Hierarchy:
    levels: list[Level]
    coarsest_inverse: Matrix

    def cycle(self) -> Preconditioner:
        """A V-cycle with work blocks of its own, so that each thread can have one."""
        work: list[tuple[ndarray, ndarray]] = []

        def apply(B: ndarray, out: ndarray) -> None:
            B, out = seen_by(self.coarsest_inverse.dtype, B), seen_by(self.coarsest_inverse.dtype, out)
            if not self.levels:
                self.coarsest_inverse.apply(B, out)
                return
            width, dtype = B.shape[1], B.dtype
            if not work or work[0][0].shape[1] != width:
                sizes = [level.coarse_size for level in self.levels]
                work[:] = [(np.empty((size, width), dtype), np.empty((size, width), dtype)) for size in sizes]
            self._visit([(B, out), *work], lane_groups(width))

        return apply

    def _visit(self, work: list[tuple[ndarray, ndarray]], groups: tuple[tuple[int, ...], ...]) -> None:
        parts = [
            (level.lower, level.upper, level.inverse_diagonal, level.prolongation) for level in self.levels
        ]
        for depth, part in enumerate(parts):
            for lanes in groups:
                sweeps.smooth_and_restrict(*part, *work[depth], work[depth + 1][0], lanes)
        self.coarsest_inverse.apply(*work[-1])
        for depth, part in reversed(list(enumerate(parts))):
            for lanes in groups:
                sweeps.prolong_and_smooth(*part, *work[depth], work[depth + 1][1], lanes)
