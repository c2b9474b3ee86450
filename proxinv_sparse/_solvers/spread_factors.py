"""Steps by a factor that is spread over ranks: of M + εI, or of the normal equations with a like margin.

Such a factor does not say where its pivots vanish. So it preconditions a Krylov method, whose probes find
the null vectors, or it projects on a null space that is too large for a basis.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._algebra.blocks import block_cost
from .._algebra.distributed.matrix import DistributedMatrix
from .._algebra.status import NotSemidefinite, RouteFailed
from .._factors import backend
from .._factors.petsc import SpreadFactor, has_mumps, least_cost
from .._krylov.refining import Refining
from .._krylov.square import SquareStepper
from .._krylov.stepper import CGStepper
from .._krylov.systems import EnergySystem, PrimalSystem
from .._preconditioners.petsc import normal_matrix
from .._preconditioners.preconditioner import Prepared
from .._rank.search import null_constants
from .._runtime.budget import Budget, Trial
from .._runtime.lazy import lazy
from .cg import FEW_NULL_VECTORS, MANY_NULL_VECTORS, SECONDS_PER_PAIR, TRIAL_SECONDS
from .solver import OUT_OF_THE_QUESTION, ByCG, ByShiftedFactor, Cost, Solver, Steps
from .system import System

# Relative to the norm, this lies midway, in digits, between rounding and the smallest σ of a fine mesh.
_SHIFT = 2e-12
# The share of the diagonal that keeps the pivots of the normal equations positive.
_MARGIN = 1e-13
# With no pivot below this, a solve to count null vectors is spared. The probes would still meet them.
_CLEAR_PIVOT = 1e-3
# At least this share of the products in MᴴM land on distinct entries.
_DISTINCT = 0.1
# The solves that the probes take, and each column.
_PROBE_SOLVES, _COLUMN_SOLVES = 4, 3


def spread_factors(system: System) -> tuple[list[Solver], list[Solver]]:
    """The usual one, and those to fall back on."""
    if system.options.petsc is None or system.operator.by_rows is None or not has_mumps():
        return [], []
    own, normal = _Shared(system, is_normal=False), OnNormalEquations(_Shared(system, is_normal=True))
    if not system.square or (system.truncates and not system.semidefinite):
        return [normal], []
    return [OnMatrix(own, may_project=True)], [OnMatrix(own, may_project=False), normal]


class _Shared:
    """One factor, which is analysed when its price is needed and made when a solver is set up."""

    def __init__(self, system: System, is_normal: bool) -> None:
        assert system.options.petsc is not None
        self.system, self._is_normal, self._wishes = system, is_normal, system.options.petsc
        #: About how many null vectors a search would have to find, once the factor has told.
        self.nullity: float | None = None

    @property
    def shift(self) -> float:
        return _SHIFT * self.system.operator.norm

    @lazy
    def _factor(self) -> SpreadFactor:
        matrix: DistributedMatrix = self.system.tall.by_rows
        if self._is_normal:
            regular = normal_matrix(matrix).made_definite(_MARGIN)
        else:
            regular = matrix.shifted(np.full(matrix.held_shape[0], self.shift))
        symmetric = self._is_normal or matrix.is_hermitian
        return SpreadFactor(regular, symmetric, self._wishes.prefix, self._wishes.analyses)

    def made(self, budget: Budget) -> SpreadFactor:
        self._factor.make(budget)
        return self._factor

    def costs(self, budget: Budget) -> Iterator[backend.Cost]:
        if "_factor" not in vars(self):
            matrix, has_spare = self.system.tall.by_rows, bool(self._wishes.analyses.spare)
            pairs, ranks = matrix.count**2 / matrix.shape[0] * self._is_normal, matrix.space.comm.size
            least = least_cost(matrix.shape[1], max(matrix.count, _DISTINCT * pairs), ranks, has_spare)
            yield replace(least, factor_seconds=least.factor_seconds + SECONDS_PER_PAIR * pairs / ranks)
            budget.check()
        yield from self._factor.costs(budget)


class _WithFactor(Solver):
    inner = "direct"
    basis_pays: float = MANY_NULL_VECTORS

    def __init__(self, shared: _Shared) -> None:
        super().__init__(shared.system)
        self._shared = shared

    def costs(self, columns: int, budget: Budget) -> Iterator[Cost]:
        """Never under `TRIAL_SECONDS`, so that a PC that the caller chose comes first."""
        solves = _PROBE_SOLVES + _COLUMN_SOLVES * block_cost(columns)
        try:
            for cost in self._shared.costs(budget):
                solve = cost.solve_seconds + self.system.product_seconds
                yield Cost(TRIAL_SECONDS + cost.factor_seconds + solves * solve, cost.is_final, solve)
        except RouteFailed:
            yield OUT_OF_THE_QUESTION


class OnMatrix(_WithFactor):
    """The factor itself shows which iteration suits M."""

    method = "a factor by MUMPS"

    def __init__(self, shared: _Shared, may_project: bool) -> None:
        super().__init__(shared)
        self._may_project, self.needs_basis = may_project, not may_project

    def costs(self, columns: int, budget: Budget) -> Iterator[Cost]:
        """One that may not project is of use after one that did, if a basis is within reach."""
        nullity = self._shared.nullity
        if self._may_project or nullity is None or FEW_NULL_VECTORS < nullity <= MANY_NULL_VECTORS:
            yield from super().costs(columns, budget)
        else:
            yield OUT_OF_THE_QUESTION

    def setup(self, columns: int, trial: Trial, budget: Budget) -> Steps:
        system, shared, factor = self.system, self._shared, self._shared.made(budget)
        if system.options.structure == "psd" and not (factor.is_definite or system.truncates):
            raise NotSemidefinite
        if shared.nullity is None:
            shared.nullity = 0.0 if system.truncates else self._counted_nullity(factor)
        if self._may_project and shared.nullity > FEW_NULL_VECTORS:
            self.method = "shifted iteration with a factor by MUMPS"
            return ByShiftedFactor((factor.solve, factor.solve_adjoint), shared.shift)
        if shared.nullity >= 1:  # this count is surer than the guess of a search
            self.basis_pays = np.inf
        forward, backward = Prepared.of_map(factor.solve), Prepared.of_map(factor.solve_adjoint)
        if system.semidefinite and factor.is_definite:
            self.method = "CG with a factor by MUMPS"
            return ByCG(CGStepper(EnergySystem, system.operator, forward, trial=trial))
        if system.truncates:  # which BiCGStab cannot do
            raise RouteFailed
        self.method = "BiCGStab with a factor by MUMPS"
        return SquareStepper(Refining, system.operator, forward, backward, trial=trial)

    def _counted_nullity(self, factor: SpreadFactor) -> float:
        """ε(M + εI)⁻¹ keeps the null part of a random vector, whose squared length is near the nullity."""
        if factor.least_pivot > _CLEAR_PIVOT:
            return 0.0
        operator = self.system.operator
        null_part = self._shared.shift * factor.solve(operator.random(1, "nullity"))
        if operator.space.norm(null_part) > FEW_NULL_VECTORS**0.5:  # separate bodies need no search
            null_constants(operator, operator.pieces, np.ones(len(null_part))).remove(null_part)
        return min(operator.space.norm(null_part), operator.shape[0]) ** 2


class OnNormalEquations(_WithFactor):
    method = "CG on the normal equations with a factor by MUMPS"

    def setup(self, columns: int, trial: Trial, budget: Budget) -> ByCG:
        prepared = Prepared.of_map(self._shared.made(budget).solve)
        return ByCG(CGStepper(PrimalSystem, self.system.tall, prepared, trial=trial))
