"""Apply a multigrid hierarchy to blocks: a symmetric cycle with one Gauss-Seidel sweep down and one up.

Its matrices may be in single precision. Vectors and sums stay in double, so the cycle is still linear,
Hermitian and definite. A rounded level only smooths and interpolates, which changes the energy of a coarse
function by the square of the rounding. A level that is visited twice forms a residual, and is not rounded.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from ..._algebra.blocks import seen_by
from ..._algebra.sparse_blocks import Blocks
from ..._kernels import cycle
from ..._kernels.lanes import lane_groups
from ..._kernels.sharing import grain_of
from ..._runtime.lazy import lazy
from .coarsest import Coarsest
from .smoother import Arranged, Smoother, transfers

_AS_GIVEN = np.zeros(0, np.uint32)


@dataclass(frozen=True)
class Level:
    A: Blocks
    twice: bool  #: each visit from above is repeated on its residual, as in a W-cycle
    P: Blocks | None = None

    @classmethod
    def of(cls, A: sp.csr_array, twice: bool = False) -> "Level":
        """A level that only smooths, until it is put `above` another."""
        return cls(Blocks.of(A), twice)

    def above(self, prolongation: sp.csr_array) -> "Level":
        return replace(self, P=Blocks.of(prolongation.astype(self.A.values.dtype, copy=False)))

    @lazy
    def _smoother(self) -> Smoother:
        return Smoother.of(self.A, single=False)[0]

    def sweep_backward(self, B: ndarray, X: ndarray) -> None:
        """Gauss-Seidel on a scalar A X = B, in place."""
        scales = self._smoother.scales[:, 0]
        scaled = np.divide(X, scales, out=np.zeros_like(X), where=scales != 0)
        self._smoother.backward(scales * B, scaled)
        np.multiply(scales, scaled, out=X)


@dataclass(frozen=True)
class Stage:
    """A level as the cycle reads it."""

    smoother: Smoother
    prolongation: Arranged
    restriction: Arranged
    twice: bool


class Hierarchy:
    def __init__(
        self, levels: Sequence[Level], coarsest: Coarsest, order: ndarray | None = None, single: bool = False
    ) -> None:
        """`order` lists the caller's unknowns as the finest level has them."""
        self.coarsest, self.dtype = coarsest, coarsest.factor.dtype
        self.order = _AS_GIVEN if order is None else order.astype(np.uint32)
        self.stages: list[Stage] = []
        below = None
        for level in reversed(levels):
            assert level.P is not None
            if below is None:
                side = level.P.values.shape[2]
                below = (np.eye(side) / coarsest.roots.reshape(-1, 1, side)).astype(self.dtype)
            smoother, factors = Smoother.of(level.A, single and not level.twice)
            both_ways = transfers(level.P, factors, below, single and not level.twice)
            self.stages.insert(0, Stage(smoother, *both_ways, level.twice))
            below = smoother.scales

    def cycle(self) -> "Cycle":
        return Cycle(self)


class Cycle:
    """It has work blocks of its own, so that each thread can have one."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._hierarchy, self._stages = hierarchy, hierarchy.stages
        sizes = [stage.smoother.scales[:, 0].size for stage in self._stages]
        self._sizes, self._room = [*sizes, hierarchy.coarsest.order.size], np.empty(0, hierarchy.dtype)
        self._work: list[ndarray] = []

    def __call__(self, B: ndarray, out: ndarray) -> None:
        B, out = (seen_by(self._hierarchy.dtype, X) for X in (B, out))
        if not self._stages:
            self._hierarchy.coarsest.solve(B, out)
            return
        self._make_room(B.shape[1])
        self._exchange(B, self._work[0][0], inward=True)
        self._visit(0)
        self._exchange(out, self._work[0][1], inward=False)

    def _make_room(self, width: int) -> None:
        """Each level's data and answer, and where it is visited twice, room to keep the first of both."""
        if self._work and self._work[0].shape[2] == width:
            return
        counts = [4 if stage.twice else 2 for stage in self._stages] + [2]
        lengths = np.multiply(counts, self._sizes) * width
        if self._room.size < lengths.sum():
            self._room = np.empty(lengths.sum(), self._room.dtype)
        parts = np.split(self._room, np.cumsum(lengths))
        self._work = [part.reshape(count, -1, width) for part, count in zip(parts, counts, strict=False)]

    def _exchange(self, outer: ndarray, inner: ndarray, inward: bool) -> None:
        smoother = self._stages[0].smoother
        count = len(smoother.scales)
        given = outer, inner, inward, self._hierarchy.order, smoother.scales.ravel(), smoother.both.high
        for lanes in lane_groups(outer.shape[1]):
            cycle.exchange(count, grain_of(count, 4 * len(inner)), *given, lanes)

    def _visit(self, depth: int) -> None:
        """From the level's data, which is lost, to its answer."""
        X, Y = self._work[depth][:2]
        if depth == len(self._stages):
            coarsest = self._hierarchy.coarsest
            coarsest.solve(X * coarsest.roots[:, None], Y)
            Y *= coarsest.roots[:, None]
        elif depth and self._stages[depth].twice:
            data, first = self._work[depth][2:]
            data[:] = X
            self._correct(depth, X, first)
            self._stages[depth].smoother.subtract_image(data, first)
            self._correct(depth, data, Y)
            Y += first
        else:
            self._correct(depth, X, Y)

    def _correct(self, depth: int, X: ndarray, Y: ndarray) -> None:
        stage, below = self._stages[depth], self._work[depth + 1]
        stage.smoother.forward(X)
        stage.smoother.upper.multiply(X, Y)
        stage.restriction.multiply(Y, below[0])
        self._visit(depth + 1)
        stage.prolongation.multiply(below[1], Y)
        # The data is (I - L) X, so a sweep from X + Y has X for its data and starts from Y.
        stage.smoother.backward(X, Y)
