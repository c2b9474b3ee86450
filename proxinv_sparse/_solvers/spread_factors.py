"""Steps by a factor that is spread over ranks: of M + εI, or of the normal equations with a like margin.

Such a factor does not say where its pivots vanish. So it preconditions a Krylov method, whose probes find the null
vectors, or it projects on a null space that is too large for a basis.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._algebra.blocks import block_cost
from .._algebra.distributed.matrix import DistributedMatrix
from .._algebra.status import NotSemidefinite, RouteFailed
from .._factors import backend
from .._factors.petsc import SpreadFactor, least_cost
from .._krylov.bicgstab import BiCGStab
from .._krylov.driver import Trial
from .._krylov.square import SquareStepper
from .._krylov.stepper import CGStepper
from .._krylov.systems import EnergySystem, PrimalSystem
from .._preconditioners.petsc import normal_matrix
from .._preconditioners.preconditioner import Prepared
from .._rank.search import null_constants
from .._runtime.budget import Budget
from .._runtime.lazy import lazy
from .cg import FEW_NULL_VECTORS, MANY_NULL_VECTORS, SECONDS_PER_PAIR, TRIAL_SECONDS
from .solver import OUT_OF_THE_QUESTION, ByCG, ByShiftedFactor, Cost, Solver, Steps
from .system import System

# Relative to the norm, this lies midway, in digits, between rounding and the smallest σ of a fine mesh.
_SHIFT = 2e-12
# The share of the diagonal that keeps the pivots of the normal equations positive.
_MARGIN = 1e-13
# At least this share of the products in MᴴM land on distinct entries.
_DISTINCT = 0.1
# The solves that the probes take, and each column.
_PROBE_SOLVES, _COLUMN_SOLVES = 5, 4


def spread_factors(system: System) -> tuple[list[Solver], list[Solver]]:
    """The usual one, and those to fall back on."""
    if not _can_factor(system):
        return [], []
    shared, normal = _Shared(system, is_normal=False), _Shared(system, is_normal=True)
    if not system.square or (system.truncates and not system.semidefinite):
        return [OnNormalEquations(normal)], []
    return [OnMatrix(shared, may_project=True)], [
        OnMatrix(shared, may_project=False),
        OnNormalEquations(normal),
    ]


def _can_factor(system: System) -> bool:
    wishes = system.options.petsc
    return wishes is not None and wishes.package is not None and system.operator.by_rows is not None


class _Shared:
    """One factor, which is analysed when its price is needed and made when a solver is set up."""

    def __init__(self, system: System, is_normal: bool) -> None:
        assert system.options.petsc is not None
        self.system, self.is_normal, self._wishes = system, is_normal, system.options.petsc
        self.words = f"a factor by {'MUMPS' if self._wishes.package == 'mumps' else 'SuperLU_DIST'}"
        self.is_null_space_large: bool | None = None  #: until the factor has been asked

    @property
    def shift(self) -> float:
        return _SHIFT * self.system.operator.norm

    @lazy
    def factor(self) -> SpreadFactor:
        matrix: DistributedMatrix = self.system.tall.by_rows
        symmetric, wishes = self.is_normal or matrix.is_hermitian, self._wishes
        if self.is_normal:
            regular = normal_matrix(matrix).made_definite(_MARGIN)
        else:
            regular = matrix.shifted(np.full(matrix.held_shape[0], self.shift))
        assert wishes.package is not None
        return SpreadFactor(regular, symmetric, wishes.package, wishes.prefix, wishes.analyses)

    def made(self, budget: Budget) -> SpreadFactor:
        self.factor.make(budget)
        return self.factor

    def costs(self, budget: Budget) -> Iterator[backend.Cost]:
        matrix = self.system.tall.by_rows
        ranks, has_spare = matrix.space.comm.size, self._wishes.analyses.has_spare
        if "factor" not in vars(self):
            pairs = matrix.count**2 / matrix.shape[0] * self.is_normal
            least = least_cost(matrix.shape[1], max(matrix.count, _DISTINCT * pairs), ranks, has_spare)
            yield replace(least, factor_seconds=least.factor_seconds + SECONDS_PER_PAIR * pairs / ranks)
        yield from self.factor.costs(budget)


class _WithFactor(Solver):
    inner, basis_pays = "direct", MANY_NULL_VECTORS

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

    def __init__(self, shared: _Shared, may_project: bool) -> None:
        super().__init__(shared)
        self._may_project, self.method = may_project, shared.words

    def costs(self, columns: int, budget: Budget) -> Iterator[Cost]:
        """One that may not project is of use only after one that did."""
        is_needless = not self._may_project and self._shared.is_null_space_large is False
        yield from [OUT_OF_THE_QUESTION] if is_needless else super().costs(columns, budget)

    def setup(self, columns: int, trial: Trial, budget: Budget) -> Steps:
        system, shared, factor = self.system, self._shared, self._shared.made(budget)
        if shared.is_null_space_large is None:
            shared.is_null_space_large = not system.truncates and self._finds_many_null_vectors(factor)
        if self._may_project and shared.is_null_space_large:
            self.method, self.basis_pays = f"shifted iteration with {shared.words}", 0
            return ByShiftedFactor((factor.solve, factor.solve_adjoint), shared.shift)
        forward, backward = Prepared.of_map(factor.solve), Prepared.of_map(factor.solve_adjoint)
        if system.semidefinite and factor.is_definite:
            self.method = f"CG with {shared.words}"
            return ByCG(CGStepper(EnergySystem, system.operator, forward, trial=trial))
        if system.options.structure == "psd" and factor.is_definite is False:
            raise NotSemidefinite
        if system.truncates:  # which BiCGStab cannot do
            raise RouteFailed
        self.method = f"BiCGStab with {shared.words}"
        return SquareStepper(BiCGStab, system.operator, forward, backward, trial=trial)

    def _finds_many_null_vectors(self, factor: SpreadFactor) -> bool:
        """ε(M + εI)⁻¹ keeps the null part of a random vector, whose squared length is near the nullity."""
        operator, most = self.system.operator, FEW_NULL_VECTORS**0.5
        null_part = self._shared.shift * factor.solve(operator.random(1, "nullity"))
        if operator.space.norm(null_part) > most:  # the constants of separate bodies need no search
            null_constants(operator, operator.pieces, np.ones(len(null_part))).remove(null_part)
        return operator.space.norm(null_part) > most


class OnNormalEquations(_WithFactor):
    def __init__(self, shared: _Shared) -> None:
        super().__init__(shared)
        self.method = f"CG on the normal equations with {shared.words}"

    def setup(self, columns: int, trial: Trial, budget: Budget) -> ByCG:
        prepared = Prepared.of_map(self._shared.made(budget).solve)
        return ByCG(CGStepper(PrimalSystem, self.system.tall, prepared, trial=trial))
