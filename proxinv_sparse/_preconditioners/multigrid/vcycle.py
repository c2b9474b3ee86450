"""Apply a multigrid hierarchy to blocks: a symmetric cycle with one Gauss-Seidel sweep down and one up."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from ..._algebra.blocks import seen_by
from ..._algebra.matrix import kernel_rows
from ..._algebra.status import NotSemidefinite
from ..._kernels import structure, sweeps
from ..._kernels.lanes import lane_groups
from ..._kernels.rows import Rows
from ..preconditioner import Application
from .coarsest import Coarsest


@dataclass(frozen=True)
class Level:
    lower: Rows
    upper: Rows
    diagonal: ndarray
    inverse_diagonal: ndarray
    prolongation: Rows
    coarse_size: int
    twice: bool  #: each visit from above is repeated on its residual, as in a W-cycle

    @classmethod
    def of(cls, A: sp.csr_array, twice: bool = False) -> "Level":
        """A level that only smooths, until it is put `above` another."""
        diagonal = np.ascontiguousarray(A.diagonal().real)
        if diagonal.min() < 0:
            raise NotSemidefinite
        inverse = np.divide(1.0, diagonal, out=np.zeros(diagonal.size), where=diagonal > 0)
        lower, upper = structure.split_triangles(*kernel_rows(A))
        nothing = kernel_rows(sp.csr_array((diagonal.size, 1), dtype=A.dtype))
        return cls(lower, upper, diagonal, inverse, nothing, 1, twice)

    def above(self, prolongation: sp.csr_array) -> "Level":
        return replace(self, prolongation=kernel_rows(prolongation), coarse_size=prolongation.shape[1])

    def descend(self, B: ndarray, X: ndarray, coarse: ndarray) -> None:
        for lanes in lane_groups(B.shape[1]):
            sweeps.smooth_and_restrict(
                self.lower, self.upper, self.inverse_diagonal, self.prolongation, B, X, coarse, lanes
            )

    def ascend(self, B: ndarray, X: ndarray, coarse: ndarray) -> None:
        for lanes in lane_groups(B.shape[1]):
            sweeps.prolong_and_smooth(
                self.lower, self.upper, self.inverse_diagonal, self.prolongation, B, X, coarse, lanes
            )

    def subtract_image(self, B: ndarray, X: ndarray) -> None:
        for lanes in lane_groups(B.shape[1]):
            sweeps.residual(self.lower, self.upper, self.diagonal, B, X, lanes)


@dataclass(frozen=True)
class Hierarchy:
    levels: list[Level]
    coarsest: Coarsest

    def cycle(self) -> Application:
        """A cycle with work blocks of its own, so that each thread can have one."""
        work: dict[int, list[ndarray]] = {}

        def apply(B: ndarray, out: ndarray) -> None:
            B, out = seen_by(self.coarsest.factor.dtype, B), seen_by(self.coarsest.factor.dtype, out)
            width = B.shape[1]
            if width not in work:
                work.clear()
                work[width] = [np.empty((3, level.coarse_size, width), B.dtype) for level in self.levels]
            self._visit(0, B, out, work[width])

        return apply

    def _visit(self, depth: int, B: ndarray, X: ndarray, work: list[ndarray]) -> None:
        if depth == len(self.levels):
            self.coarsest.solve(B, X)
            return
        residual, correction, second = work[depth]
        self.levels[depth].descend(B, X, residual)
        self._visit(depth + 1, residual, correction, work)
        if depth + 1 < len(self.levels) and self.levels[depth + 1].twice:
            self.levels[depth + 1].subtract_image(residual, correction)
            self._visit(depth + 1, residual, second, work)
            correction += second
        self.levels[depth].ascend(B, X, correction)
