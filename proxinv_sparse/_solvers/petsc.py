"""Krylov methods on an operator that is spread over ranks, with each of PETSc's preconditioners."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._krylov.bicgstab import BiCGStab
from .._krylov.minres import Minres
from .._krylov.square import SquareStepper
from .._preconditioners.petsc import PetscPreconditioner, Role
from .._preconditioners.preconditioner import Prepared, Work
from .._proximal.setup import Reusable, Setup
from .._runtime.budget import Budget, Trial
from .cg import CG, FEW_NULL_VECTORS, MANY_NULL_VECTORS, TRIAL_SECONDS, PlainCG
from .solver import Cost, Solver
from .square_krylov import when_needed
from .system import System

# In products with M: the set-up of GAMG, and a cycle.
_SET_UP_PRODUCTS, _CYCLE_PRODUCTS = 500, 10
# The iterations with GAMG. With the diagonal a mesh takes this many times the cube root of its size.
_WITH_MULTIGRID, _WITH_THE_DIAGONAL = 20, 20
# Without a basis, the probe and each load take this many runs of CG.
_RUNS_WITHOUT_A_BASIS = 3
# A PC that the caller chose gets this many iterations before it is weighed against a factor.
_BENEFIT_OF_THE_DOUBT = 60
# How many times as many applications each role takes.
_SLOWDOWN = {Role.ENERGY: 1, Role.NORMAL: 1, Role.GENERAL: 2, Role.INDEFINITE: 10}
# Multigrid takes the constant to be smooth. It is this much slower if most rows sum to this share of
# their diagonal.
_ROUGH_SLOWDOWN, _ROUGH = 10, 0.3


def with_petsc(system: System, energy: bool) -> Iterator[Solver]:
    wishes, near_null = system.options.petsc, system.options.near_null_space
    for kind in wishes.preconditioners(system.operator, None if system.wide else near_null) if wishes else ():
        if energy or not system.square:
            if kind.suits(role := Role.ENERGY if energy else Role.NORMAL):
                yield CGWithPC(system, kind, role)
        elif not (system.truncates or system.options.inner == "cg"):
            roles = [Role.INDEFINITE if system.operator.is_hermitian else Role.GENERAL]
            if system.operator.is_hermitian and kind.is_chosen:  # it may be indefinite, as an LU is
                roles.append(Role.GENERAL)
            yield from (OnMatrixWithPC(system, kind, role) for role in roles if kind.suits(role))
    if wishes and energy and system.operator.by_rows is not None and not system.truncates:
        yield PlainOnRanks(system, energy, awaits=True)


def _without_multigrid(system: System) -> Work:
    return Work(0.0, 0.0, _WITH_THE_DIAGONAL * system.operator.shape[0] ** (1 / 3))


def _cost(system: System, kind: PetscPreconditioner, role: Role, columns: int) -> Cost:
    product = system.product_seconds
    if kind.inner == "amg":
        work = Work(_SET_UP_PRODUCTS * product, _CYCLE_PRODUCTS * product, _WITH_MULTIGRID)
    else:
        work = _without_multigrid(system)
    iteration = product * (1 + (role is Role.NORMAL)) + work.application_seconds
    if kind.is_chosen or system.operator.by_rows is None:
        # This is less than any other solver costs. Those of equal cost are tried as they are listed.
        return Cost(TRIAL_SECONDS / 2, iteration_seconds=iteration)
    iterations = _SLOWDOWN[role] * work.iterations * (1 + columns)  # PETSc takes one column at a time
    if kind.inner == "amg" and role is Role.ENERGY and _is_constant_rough(system):
        iterations *= _ROUGH_SLOWDOWN
    return Cost(TRIAL_SECONDS + work.set_up_seconds + iterations * iteration, iteration_seconds=iteration)


def _is_constant_rough(system: System) -> bool:
    """As it is for curl-curl. Each row counts alike, so that a few with a penalty do not decide."""
    matrix = system.operator.by_rows
    if system.options.near_null_space is not None:
        return False
    sums = matrix.apply(np.ones((matrix.held_shape[1], 1)))[:, 0]
    is_rough = (abs(sums) > _ROUGH * matrix.diagonal) & (np.diff(matrix.csr.indptr) > 1)
    return matrix.space.count(is_rough) > matrix.shape[0] / 2


def _trial(kind: PetscPreconditioner, against_rivals: Trial) -> Trial:
    unasked = _BENEFIT_OF_THE_DOUBT * kind.is_chosen
    return lambda spent, predicted: spent < unasked or against_rivals(spent, predicted)


class PlainOnRanks(PlainCG):
    """For a null space that is too large for a basis."""

    def works(self, columns: int, budget: Budget) -> Iterator[Work]:
        work = _without_multigrid(self.system)
        yield replace(work, iterations=_RUNS_WITHOUT_A_BASIS * work.iterations)


class CGWithPC(CG):
    def __init__(self, system: System, kind: PetscPreconditioner, role: Role) -> None:
        super().__init__(system, role is Role.ENERGY)
        self._kind, self._role, self.inner, self.is_user_supplied = kind, role, kind.inner, kind.is_foreign
        self.basis_pays = MANY_NULL_VECTORS if kind.inner == "amg" else FEW_NULL_VECTORS
        self.named(kind.words)

    def costs(self, columns: int, budget: Budget) -> Iterator[Cost]:
        yield _cost(self.system, self._kind, self._role, columns)

    def preconditioner(self, columns: int, budget: Budget) -> Prepared:
        budget.check()
        return self._kind.build(self._role)

    def trial(self, against_rivals: Trial) -> Trial:
        return _trial(self._kind, against_rivals)

    def reusable(self, setup: Setup, budget: Budget) -> Reusable | None:
        """With new values the caller's PC is a new one, and is tested again."""
        return None if self.is_user_supplied else super().reusable(setup, budget)


class OnMatrixWithPC(Solver):
    basis_pays = FEW_NULL_VECTORS

    def __init__(self, system: System, kind: PetscPreconditioner, role: Role) -> None:
        super().__init__(system)
        self._kind, self._role, self.inner, self.is_user_supplied = kind, role, kind.inner, kind.is_foreign
        self.method = f"{'MINRES' if role is Role.INDEFINITE else 'BiCGStab'} with {kind.words}"

    def costs(self, columns: int, budget: Budget) -> Iterator[Cost]:
        yield _cost(self.system, self._kind, self._role, columns)

    def trial(self, against_rivals: Trial) -> Trial:
        return _trial(self._kind, against_rivals)

    def setup(self, columns: int, trial: Trial, budget: Budget) -> SquareStepper:
        budget.check()
        kind, operator = self._kind, self.system.operator
        forward = kind.build(self._role)
        method = Minres if self._role is Role.INDEFINITE else BiCGStab
        backward = forward if operator.is_hermitian else when_needed(lambda budget: kind.build_adjoint())
        return SquareStepper(method, operator, forward, backward, trial=trial)
