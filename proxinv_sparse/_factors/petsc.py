"""A factor that is spread over the ranks, by MUMPS through PETSc.

petsc4py can only analyse and factor in one go. The analysis is what prices a factor, so C is called for each.
"""

from collections.abc import Iterator
from dataclasses import replace
from hashlib import blake2b
from math import log2
from typing import Any

import numpy as np
from numpy import ndarray

from .._algebra.distributed import native
from .._algebra.distributed.matrix import DistributedMatrix
from .._algebra.distributed.petsc import OnBlocks, petsc
from .._algebra.status import NO_MEMORY, RouteFailed, Unstable
from .._runtime.budget import Budget, OutOfTime
from .._runtime.memory import available_memory
from .backend import Cost, Fill

# The least share of the fill of minimum degree that nested dissection is likely to leave.
_DISSECTION_GAIN = Fill(0.6, 0.3)
# MUMPS's ICNTL, INFOG and RINFOG by their numbers in its manual, and then some of their values.
_ORDERING, _SPARE_PERCENT, _ANALYSIS = 7, 14, 28
_STATUS, _NEGATIVE_PIVOTS, _MEGABYTES_A_RANK, _ENTRIES = 1, 12, 16, 20
_OPERATIONS, _LEAST_PIVOT = 1, 19
_MINIMUM_DEGREE, _ITS_OWN_CHOICE, _IN_PARALLEL = 6, 7, 2
_SHORT_OF_WORKSPACE, _SHORT_OF_MEMORY = (-8, -9, -14, -15, -17, -20), (-5, -7, -13, -19)

# Pivots that must wait take room that no analysis foresees. In percent: at first, and at the most.
_FIRST_ROOM, _MOST_ROOM = 100, 10_000
# One rank orders the graph of a matrix with up to this many entries. A larger one is ordered in parallel.
_MOST_ENTRIES_ON_ONE_RANK = 5e7
# An elimination gains this power of the number of ranks.
_SPEED_UP = 0.7


def has_mumps() -> bool:
    return petsc().Sys.hasExternalPackage("mumps") and native.has("MatLUFactorSymbolic")


class Analysis:
    """The order of elimination for one pattern. It holds the factor of the latest values."""

    def __init__(
        self, matrix: DistributedMatrix, symmetric: bool, prefix: str, dissects: bool, room: int
    ) -> None:
        self.dissects, self.room = dissects, room
        self.key, self._kind = _key_of(matrix, symmetric), "Cholesky" if symmetric else "LU"
        space, mat = matrix.space, self._mat(matrix)
        pc = space.collectively(petsc().PC().create, space.comm)
        pc.setOptionsPrefix(prefix)
        pc.setOperators(mat)
        pc.setType(self._kind.lower())
        pc.setFactorSolverType("mumps")
        space.collectively(pc.setFactorSetUpSolverType)
        self.factor = factor = pc.getFactorMatrix()
        factor.setMumpsIcntl(_ORDERING, _ITS_OWN_CHOICE if dissects else _MINIMUM_DEGREE)
        factor.setMumpsIcntl(_SPARE_PERCENT, room)
        if _orders_in_parallel(matrix):
            factor.setMumpsIcntl(_ANALYSIS, _IN_PARALLEL)
        orders = (None,) if symmetric else (None, None)
        space.collectively(native.call, f"Mat{self._kind}FactorSymbolic", factor, mat, *orders, None)
        self._require_success()
        space.collectively(pc.destroy)
        entries = factor.getMumpsInfog(_ENTRIES)  # negative if it counts millions
        self.fill = Fill(max(entries, -1e6 * entries), factor.getMumpsRinfog(_OPERATIONS))
        self.bytes_a_rank = 1e6 * factor.getMumpsInfog(_MEGABYTES_A_RANK)
        self._values = mat  # the factor may point into it

    def _mat(self, matrix: DistributedMatrix) -> Any:
        mat = matrix.new_mat(in_blocks=False)
        mat.setOption(petsc().Mat.Option.SYMMETRIC, self._kind == "Cholesky")
        return mat

    def _require_success(self) -> None:
        if (status := self.factor.getMumpsInfog(_STATUS)) < 0:
            raise RouteFailed(NO_MEMORY) if status in _SHORT_OF_MEMORY else Unstable

    def eliminate(self, matrix: DistributedMatrix) -> bool:
        """False if it ran out of room. PETSc will not try again on the same analysis."""
        space, factor = matrix.space, self.factor
        mat = self._values = self._mat(matrix)
        space.collectively(native.call, f"Mat{self._kind}FactorNumeric", factor, mat, None)
        if factor.getMumpsInfog(_STATUS) in _SHORT_OF_WORKSPACE:
            return False
        self._require_success()
        return True


def _orders_in_parallel(matrix: DistributedMatrix) -> bool:
    is_able = any(map(petsc().Sys.hasExternalPackage, ("ptscotch", "parmetis")))
    return is_able and matrix.space.comm.size > 1 and matrix.count > _MOST_ENTRIES_ON_ONE_RANK


def _key_of(matrix: DistributedMatrix, symmetric: bool) -> bytes:
    """Alike on a rank for matrices that can share an analysis."""
    rows, digest = matrix.full_rows, blake2b(bytes([symmetric]))
    digest.update(rows.indptr.tobytes())
    digest.update(rows.indices.tobytes())
    return digest.digest()


class Analyses:
    """Those of one M. Each serves one factor, and passes to the next values of M."""

    def __init__(self, earlier: "Analyses | None" = None) -> None:
        self.in_use: list[Analysis] = []
        self.spare: list[Analysis] = [] if earlier is None else [*(earlier.in_use or earlier.spare)]

    def taken_for(self, matrix: DistributedMatrix, symmetric: bool) -> Analysis | None:
        """Those that do not fit are let go, with the memory of their factors."""
        key = _key_of(matrix, symmetric) if self.spare else None
        found = next((one for one in self.spare if not matrix.space.anywhere(one.key != key)), None)
        self.spare.clear()
        return found


def least_cost(size: int, entries: float, ranks: int, is_analysed: bool) -> Cost:
    """That of a surface, whose factor is the sparsest that a mesh can have."""
    cost = _cost(size, Fill(entries + 2 * size * log2(size), 10 * size**1.5), ranks)
    analysis = 0.0 if is_analysed else _analysis_seconds(size, entries, dissects=False)
    return Cost(cost.factor_seconds + analysis, cost.solve_seconds, is_final=False)


def _cost(size: int, fill: Fill, ranks: int) -> Cost:
    gain = ranks**_SPEED_UP
    factor = 1e-3 + (5e-7 * size + 1.2e-8 * fill.entries + 3.5e-11 * fill.operations) / gain
    return Cost(factor, 2e-4 + (2e-7 * size + 1.2e-9 * fill.entries) / gain)


def _analysis_seconds(size: int, entries: float, dissects: bool) -> float:
    return 1e-3 + (6e-6 * size + 2e-7 * entries if dissects else 8e-7 * size + 5e-8 * entries)


class SpreadFactor:
    """Of a regular matrix, which it analyses at once. Every method is collective."""

    def __init__(self, matrix: DistributedMatrix, symmetric: bool, prefix: str, analyses: Analyses) -> None:
        self._matrix, self._symmetric, self._prefix, self._analyses = matrix, symmetric, prefix, analyses
        spare = analyses.taken_for(matrix, symmetric)
        self._analysis = spare or Analysis(matrix, symmetric, prefix, False, _FIRST_ROOM)
        self._is_ordered, self._is_made = spare is not None, False

    def _priced(self, fill: Fill) -> Cost:
        return _cost(self._matrix.shape[0], fill, self._matrix.space.comm.size)

    def costs(self, budget: Budget) -> Iterator[Cost]:
        """Nested dissection follows minimum degree only if it is likely to repay its analysis."""
        matrix, cost = self._matrix, self._priced(self._analysis.fill)
        if self._is_made:
            yield replace(cost, factor_seconds=0.0)
            return
        hoped = self._priced(self._analysis.fill.times(_DISSECTION_GAIN))
        seconds = hoped.factor_seconds + _analysis_seconds(matrix.shape[0], matrix.count, dissects=True)
        if not self._is_ordered and seconds < cost.factor_seconds:
            yield Cost(seconds, hoped.solve_seconds, is_final=False)
            self._dissect(budget)
        self._is_ordered = True
        yield self._priced(self._analysis.fill) if self._is_made or self._fits() else Cost(np.inf)

    def _dissect(self, budget: Budget) -> None:
        budget.check()
        if not self._is_ordered:  # another solve may have come first
            other = Analysis(self._matrix, self._symmetric, self._prefix, True, _FIRST_ROOM)
            self._analysis = min(self._analysis, other, key=lambda one: one.fill.operations)

    def _fits(self) -> bool:
        from mpi4py import MPI

        space, machine = self._matrix.space, MPI.Get_processor_name()
        neighbours = space.gathered(machine).count(machine)
        return not space.anywhere(neighbours * self._analysis.bytes_a_rank > available_memory())

    def make(self, budget: Budget) -> None:
        """Raises `RouteFailed`."""
        if self._is_made:
            return
        *_, cost = self.costs(budget)
        if cost.factor_seconds == np.inf:
            raise RouteFailed(NO_MEMORY)
        if self._matrix.space.anywhere(cost.factor_seconds > budget.seconds_left + 1):  # it cannot be stopped
            raise OutOfTime
        while not self._analysis.eliminate(self._matrix):
            dissects, room = self._analysis.dissects, 4 * max(self._analysis.room, 25)
            self._matrix.space.collectively(self._analysis.factor.destroy)
            self._analysis = Analysis(self._matrix, self._symmetric, self._prefix, dissects, room)
            if room > _MOST_ROOM or not self._fits():
                raise RouteFailed(NO_MEMORY)
        self._analyses.in_use.append(self._analysis)
        self._vectors = self._matrix.space.collectively(self._analysis.factor.createVecs)
        self._is_made = True

    @property
    def is_definite(self) -> bool:
        return self._symmetric and not self._analysis.factor.getMumpsInfog(_NEGATIVE_PIVOTS)

    @property
    def least_pivot(self) -> float:
        """Of the matrix as MUMPS scaled it."""
        return self._analysis.factor.getMumpsRinfog(_LEAST_PIVOT)

    def solve(self, B: ndarray) -> ndarray:
        return self._solved(B, transpose=False)

    def solve_adjoint(self, B: ndarray) -> ndarray:
        return self._solved(B, transpose=not self._symmetric)

    def _solved(self, B: ndarray, transpose: bool) -> ndarray:
        factor, space = self._analysis.factor, self._matrix.space
        if B.shape[1] <= 1:
            return OnBlocks(space, factor.solveTranspose if transpose else factor.solve, *self._vectors)(B)
        loads, answers = (space.dense_mat(B, self._matrix.shape[0]) for _ in range(2))
        name = "MatMatSolveTranspose" if transpose else "MatMatSolve"
        space.collectively(native.call, name, factor, loads, answers)
        X = np.array(answers.getDenseArray(readonly=True), order="C") if B.size else B.copy()
        for mat in loads, answers:
            space.collectively(mat.destroy)
        return X
