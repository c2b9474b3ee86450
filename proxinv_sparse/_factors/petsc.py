"""A factor that is spread over the ranks, by MUMPS or SuperLU_DIST through PETSc."""

from collections.abc import Iterator, Mapping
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
from .backend import DISSECTION_GAIN, Cost, Fill

#: In the order of preference. Only MUMPS pivots, and tells what a factor will cost.
PACKAGES = "mumps", "superlu_dist"

# MUMPS's controls and reports, by their numbers in its manual.
_ORDERING, _SPARE_PERCENT, _ANALYSIS = 7, 14, 28
_MINIMUM_DEGREE, _ITS_OWN_CHOICE, _IN_PARALLEL = 6, 7, 2
_STATUS, _NEGATIVE_PIVOTS, _MEGABYTES_A_RANK, _ENTRIES, _OPERATIONS = 1, 12, 16, 20, 1
_SHORT_OF_WORKSPACE, _SHORT_OF_MEMORY = (-8, -9, -14, -15, -17, -20), (-5, -7, -13, -19)
# Pivots that must wait take room that no analysis foresees.
_SPARE_ROOM = 100, 400, 1600, 6400
# One rank orders the graph of a matrix with up to this many entries. A larger one is ordered in parallel.
_MOST_ENTRIES_ON_ONE_RANK = 5e7
# An elimination gains this power of the number of ranks.
_SPEED_UP = 0.7


def package_for(options: Mapping[str, str | None]) -> str | None:
    """The one that the options name, or else the best that PETSc was built with."""
    built = [name for name in PACKAGES if petsc().Sys.hasExternalPackage(name)]
    if (named := options.get("factor_package")) is None:
        return next(iter(built), None)
    if named not in built:
        raise ValueError(f"factor_package is {named!r}, but this PETSc offers {', '.join(built) or 'none'}")
    return named


class Analysis:
    """The order of elimination for one pattern. It holds the factor of the latest values."""

    def __init__(self, matrix: DistributedMatrix, package: str, prefix: str, symmetric: bool, dissects: bool):
        PETSc, space = petsc(), matrix.space
        self.key, self.is_mumps = key_of(matrix, symmetric), package == "mumps"
        self.kind = "Cholesky" if symmetric and self.is_mumps else "LU"
        mat = self._mat(matrix)
        pc = space.collectively(PETSc.PC().create, space.comm)
        pc.setOptionsPrefix(prefix)
        pc.setOperators(mat)
        pc.setType(self.kind.lower())
        pc.setFactorSolverType(package)
        space.collectively(pc.setFactorSetUpSolverType)
        self.factor = pc.getFactorMatrix()
        if self.is_mumps:
            self.factor.setMumpsIcntl(_ORDERING, _ITS_OWN_CHOICE if dissects else _MINIMUM_DEGREE)
            self.factor.setMumpsIcntl(_SPARE_PERCENT, _SPARE_ROOM[0])
            if _orders_in_parallel(matrix):
                self.factor.setMumpsIcntl(_ANALYSIS, _IN_PARALLEL)
        orders = (None, None) if self.kind == "LU" else (None,)
        space.collectively(native.call, f"Mat{self.kind}FactorSymbolic", self.factor, mat, *orders, None)
        self._require_success()
        space.collectively(pc.destroy)
        space.collectively(mat.destroy)
        self.fill, self.bytes_a_rank = self._foreseen(matrix)

    def _mat(self, matrix: DistributedMatrix) -> Any:
        mat = matrix.new_mat(in_blocks=False)
        mat.setOption(petsc().Mat.Option.SYMMETRIC, self.kind == "Cholesky")
        return mat

    def _foreseen(self, matrix: DistributedMatrix) -> tuple[Fill, float]:
        if not self.is_mumps:  # as for a volume
            size = matrix.shape[0]
            fill = Fill(matrix.count + 10 * size ** (4 / 3), 20.0 * size**2)
            return fill, 20 * fill.entries / matrix.space.comm.size
        entries = self.factor.getMumpsInfog(_ENTRIES)  # negative if it counts millions
        fill = Fill(max(entries, -1e6 * entries), self.factor.getMumpsRinfog(_OPERATIONS))
        return fill, 1e6 * self.factor.getMumpsInfog(_MEGABYTES_A_RANK)

    @property
    def _status(self) -> int:
        return self.factor.getMumpsInfog(_STATUS) if self.is_mumps else 0

    def _require_success(self) -> None:
        if self._status < 0:
            raise RouteFailed(NO_MEMORY) if self._status in _SHORT_OF_MEMORY else Unstable

    def eliminate(self, matrix: DistributedMatrix) -> None:
        space, mat = matrix.space, self._mat(matrix)
        for percent in _SPARE_ROOM:
            if self.is_mumps and percent > self.factor.getMumpsIcntl(_SPARE_PERCENT):
                self.factor.setMumpsIcntl(_SPARE_PERCENT, percent)
            space.collectively(native.call, "MatFactorClearError", self.factor)
            space.collectively(native.call, f"Mat{self.kind}FactorNumeric", self.factor, mat, None)
            if self._status not in _SHORT_OF_WORKSPACE:
                break
        self._values = mat  # the factor may point into it
        self._require_success()


def _orders_in_parallel(matrix: DistributedMatrix) -> bool:
    is_able = any(map(petsc().Sys.hasExternalPackage, ("ptscotch", "parmetis")))
    return is_able and matrix.space.comm.size > 1 and matrix.count > _MOST_ENTRIES_ON_ONE_RANK


def key_of(matrix: DistributedMatrix, symmetric: bool) -> bytes:
    """Alike on a rank for matrices that can share an analysis."""
    rows, digest = matrix.full_rows, blake2b(bytes([symmetric]))
    digest.update(np.ascontiguousarray(rows.indptr))
    digest.update(np.ascontiguousarray(rows.indices))
    return digest.digest()


class Analyses:
    """Those of one M. Each serves one factor, and passes to the next values of M."""

    def __init__(self, earlier: "Analyses | None" = None) -> None:
        self.in_use: list[Analysis] = []
        self._spare: list[Analysis] = [] if earlier is None else [*(earlier.in_use or earlier._spare)]

    @property
    def has_spare(self) -> bool:
        return bool(self._spare)

    def spare_for(self, matrix: DistributedMatrix, symmetric: bool) -> Analysis | None:
        key = key_of(matrix, symmetric) if self._spare else None
        found = next((one for one in self._spare if not matrix.space.anywhere(one.key != key)), None)
        self._spare.clear()
        return found


def least_cost(size: int, entries: float, ranks: int, is_analysed: bool) -> Cost:
    """That of a surface, whose factor is the sparsest that a mesh can have."""
    fill = Fill(entries + 2 * size * log2(size), 10 * size**1.5)
    cost = _cost(size, fill, ranks)
    analysis = 0.0 if is_analysed else _analysis_seconds(size, entries, dissects=False)
    return Cost(cost.factor_seconds + analysis, cost.solve_seconds, is_final=False)


def _cost(size: int, fill: Fill, ranks: int) -> Cost:
    gain = ranks**_SPEED_UP
    factor = 1e-3 + (5e-7 * size + 1.2e-8 * fill.entries + 3.5e-11 * fill.operations) / gain
    return Cost(factor, 2e-4 + (1e-7 * size + 1.2e-9 * fill.entries) / gain)


def _analysis_seconds(size: int, entries: float, dissects: bool) -> float:
    return 1e-3 + (6e-6 * size + 2e-7 * entries if dissects else 8e-7 * size + 5e-8 * entries)


class SpreadFactor:
    """Of a regular matrix. Every method is collective."""

    def __init__(
        self, matrix: DistributedMatrix, symmetric: bool, package: str, prefix: str, analyses: Analyses
    ) -> None:
        self._matrix, self._symmetric, self._package, self._prefix = matrix, symmetric, package, prefix
        self._analyses, self._analysis = analyses, analyses.spare_for(matrix, symmetric)
        self._is_ordered, self._is_made = self._analysis is not None, False
        self._of_adjoint: SpreadFactor | None = None

    def _analysed(self, dissects: bool) -> Analysis:
        return Analysis(self._matrix, self._package, self._prefix, self._symmetric, dissects)

    def _priced(self, fill: Fill) -> Cost:
        return _cost(self._matrix.shape[0], fill, self._matrix.space.comm.size)

    def costs(self, budget: Budget) -> Iterator[Cost]:
        """Minimum degree comes first, and nested dissection only if it is likely to repay its analysis."""
        matrix = self._matrix
        if self._is_made and self._analysis is not None:
            yield replace(self._priced(self._analysis.fill), factor_seconds=0.0)
            return
        budget.check()
        analysis = self._analysis = self._analysis or self._analysed(dissects=False)
        if analysis.is_mumps and not self._is_ordered:
            hoped = self._priced(analysis.fill.times(DISSECTION_GAIN))
            seconds = hoped.factor_seconds + _analysis_seconds(matrix.shape[0], matrix.count, dissects=True)
            if seconds < self._priced(analysis.fill).factor_seconds:
                yield Cost(seconds, hoped.solve_seconds, is_final=False)
                budget.check()
                if not self._is_ordered:
                    self._analysis = min(analysis, self._analysed(True), key=lambda one: one.fill.operations)
        self._is_ordered = True
        yield self._priced(self._analysis.fill) if self._fits() else Cost(np.inf)

    def _fits(self) -> bool:
        from mpi4py import MPI

        assert self._analysis is not None
        space, machine = self._matrix.space, MPI.Get_processor_name()
        neighbours = space.gathered(machine).count(machine)
        return not space.anywhere(neighbours * self._analysis.bytes_a_rank > available_memory())

    def make(self, budget: Budget) -> None:
        """Raises `RouteFailed`."""
        if self._is_made:
            return
        *_, cost = self.costs(budget)
        assert self._analysis is not None
        if cost.factor_seconds == np.inf:
            raise RouteFailed(NO_MEMORY)
        if self._matrix.space.anywhere(cost.factor_seconds > budget.seconds_left + 1):  # it cannot be stopped
            raise OutOfTime
        self._analysis.eliminate(self._matrix)
        self._analyses.in_use.append(self._analysis)
        self._vectors = self._matrix.space.collectively(self._analysis.factor.createVecs)
        self._is_made = True

    @property
    def is_definite(self) -> bool | None:
        """None if the pivots do not tell."""
        assert self._analysis is not None
        if self._analysis.kind == "LU":
            return None
        return not self._analysis.factor.getMumpsInfog(_NEGATIVE_PIVOTS)

    def solve(self, B: ndarray) -> ndarray:
        assert self._analysis is not None
        factor, space = self._analysis.factor, self._matrix.space
        if B.shape[1] == 1:
            return OnBlocks(space, factor.solve, *self._vectors)(B)
        loads, answers = space.dense_mat(B, self._matrix.shape[0]), space.dense_mat(B, self._matrix.shape[0])
        space.collectively(factor.matSolve, loads, answers)
        X = np.array(answers.getDenseArray(readonly=True), order="C") if B.size else B.copy()
        for mat in loads, answers:
            space.collectively(mat.destroy)
        return X

    def solve_adjoint(self, B: ndarray) -> ndarray:
        assert self._analysis is not None
        if self._symmetric:
            return self.solve(B)
        if self._analysis.is_mumps:
            return OnBlocks(self._matrix.space, self._analysis.factor.solveTranspose, *self._vectors)(B)
        if self._of_adjoint is None:  # SuperLU_DIST has no transposed solve
            adjoint = SpreadFactor(self._matrix.adjoint, False, self._package, self._prefix, Analyses())
            adjoint.make(Budget())
            self._of_adjoint = adjoint
        return self._of_adjoint.solve(B)
