"""Steps by a factor that is spread over ranks: of M + εI, or of the normal equations with a like margin.

Such a factor does not say where its pivots vanish. So it preconditions a Krylov method, whose probes find the null
vectors, or it projects on a null space that is too large for a basis.
"""

from collections.abc import Iterator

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
from .solver import OUT_OF_THE_QUESTION, ByCG, ByShiftedFactor, Cost, Solver
from .system import System

# Relative to the norm, this lies midway, in digits, between rounding and the smallest σ of a fine mesh.
_SHIFT = 2e-12
# The share of the diagonal that keeps the pivots of the normal equations positive.
_MARGIN = 1e-13
# The solves that the probes take, and each column.
_PROBE_SOLVES, _COLUMN_SOLVES = 5, 4


def usual_factors(system: System) -> list[Solver]:
    """Those of a square M share one factor, and are tried in this order."""
    if not _can_factor(system):
        return []
    if not system.square:
        return [CGWithFactor(_Shared(system, is_normal=True))]
    shared = _Shared(system, is_normal=False)
    solvers: list[Solver] = [] if system.truncates else [ProjectingFactor(shared)]
    solvers += [CGWithFactor(shared)] * system.semidefinite
    return solvers + [BiCGStabWithFactor(shared)] * (not system.truncates)


def fallback_factors(system: System) -> list[Solver]:
    return [CGWithFactor(_Shared(system, is_normal=True))] if system.square and _can_factor(system) else []


def _can_factor(system: System) -> bool:
    wishes = system.options.petsc
    return wishes is not None and wishes.package is not None and system.operator.by_rows is not None


class _Shared:
    """One factor, which is analysed when its price is needed and made when a solver is set up."""

    def __init__(self, system: System, is_normal: bool) -> None:
        assert system.options.petsc is not None
        self.system, self.is_normal, self._wishes = system, is_normal, system.options.petsc
        self.words = f"a factor by {'MUMPS' if self._wishes.package == 'mumps' else 'SuperLU_DIST'}"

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
        least = least_cost(matrix.shape[1], matrix.count, ranks, has_spare)
        forming = SECONDS_PER_PAIR * matrix.count**2 / matrix.shape[0] / ranks * self.is_normal
        yield backend.Cost(least.factor_seconds + forming, least.solve_seconds, is_final=False)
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


class ProjectingFactor(_WithFactor):
    """For a large null space that M shares with Mᴴ."""

    basis_pays = 0

    def __init__(self, shared: _Shared) -> None:
        super().__init__(shared)
        self.method = f"shifted iteration with {shared.words}"

    def setup(self, columns: int, trial: Trial, budget: Budget) -> ByShiftedFactor:
        factor, shift, operator = self._shared.made(budget), self._shared.shift, self.system.operator
        # ε(M + εI)⁻¹ keeps only the null part of a random vector, whose squared length is near the nullity.
        null_part, most = shift * factor.solve(operator.random(1, "nullity")), FEW_NULL_VECTORS**0.5
        if operator.space.norm(null_part) > most:  # the constants of separate bodies need no search
            null_constants(operator, operator.pieces, np.ones(len(null_part))).remove(null_part)
        if not operator.space.norm(null_part) > most:
            raise RouteFailed
        return ByShiftedFactor((factor.solve, factor.solve_adjoint), shift)


class CGWithFactor(_WithFactor):
    def __init__(self, shared: _Shared) -> None:
        super().__init__(shared)
        self.energy = not shared.is_normal
        self.method = f"CG{' on the normal equations' * shared.is_normal} with {shared.words}"

    def setup(self, columns: int, trial: Trial, budget: Budget) -> ByCG:
        factor = self._shared.made(budget)
        if self.energy and not factor.is_definite:
            raise RouteFailed if factor.is_definite is None else NotSemidefinite
        form = EnergySystem if self.energy else PrimalSystem
        return ByCG(CGStepper(form, self.system.tall, Prepared.of_map(factor.solve), trial=trial))


class BiCGStabWithFactor(_WithFactor):
    def __init__(self, shared: _Shared) -> None:
        super().__init__(shared)
        self.method = f"BiCGStab with {shared.words}"

    def setup(self, columns: int, trial: Trial, budget: Budget) -> SquareStepper:
        factor = self._shared.made(budget)
        forward, backward = Prepared.of_map(factor.solve), Prepared.of_map(factor.solve_adjoint)
        return SquareStepper(BiCGStab, self.system.operator, forward, backward, trial=trial)
