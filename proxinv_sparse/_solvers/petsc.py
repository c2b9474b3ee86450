"""Krylov methods on an operator that is spread over ranks, with each of PETSc's preconditioners in turn."""

from collections.abc import Iterator

from .._krylov.bicgstab import BiCGStab
from .._krylov.minres import Minres
from .._krylov.square import SquareStepper
from .._preconditioners.petsc import PetscPreconditioner, PetscWishes, Role
from .._preconditioners.preconditioner import Prepared, Work
from .._proximal.setup import Reusable, Setup
from .._runtime.budget import Budget, Trial
from .cg import CG, FEW_NULL_VECTORS, MANY_NULL_VECTORS, TRIAL_SECONDS
from .solver import Cost, Solver
from .square_krylov import when_needed
from .system import System

# Less than plain CG costs. Solvers of equal cost are tried in the order in which they are listed.
_IN_TURN = Cost(TRIAL_SECONDS / 2)
# GAMG on the normal equations, in products with M: its set-up and a cycle. And the iterations that it takes.
_SET_UP_PRODUCTS, _CYCLE_PRODUCTS, _ITERATIONS = 150, 4, 20


def with_petsc(system: System, energy: bool) -> list[Solver]:
    def suited(role: Role) -> Iterator[PetscPreconditioner]:
        wishes, near_null = system.options.petsc, system.options.near_null_space
        kinds = wishes.preconditioners(system.operator, None if system.wide else near_null) if wishes else ()
        return (kind for kind in kinds if kind.suits(role))

    if energy or not system.square:
        role = Role.ENERGY if energy else Role.NORMAL
        return [CGWithPC(system, kind, role) for kind in suited(role)]
    if system.truncates or system.options.inner == "cg":
        return []
    role = Role.INDEFINITE if system.operator.is_hermitian else Role.GENERAL
    return [OnMatrixWithPC(system, kind, role) for kind in suited(role)]


class CGWithPC(CG):
    def __init__(self, system: System, kind: PetscPreconditioner, role: Role) -> None:
        super().__init__(system, role is Role.ENERGY)
        self._kind, self._role, self.inner, self.is_user_supplied = kind, role, kind.inner, kind.is_foreign
        self.basis_pays = MANY_NULL_VECTORS if kind.inner == "amg" else FEW_NULL_VECTORS
        self.named(kind.words)

    def works(self, columns: int, budget: Budget) -> Iterator[Work]:
        product = self.system.product_seconds
        yield Work(_SET_UP_PRODUCTS * product, _CYCLE_PRODUCTS * product, _ITERATIONS)

    def costs(self, columns: int, budget: Budget) -> Iterator[Cost]:
        """Many fits are well conditioned, so plain CG has a trial before a normal matrix is formed."""
        asked = self.is_user_supplied or self._kind.wishes.options
        yield from [_IN_TURN] if self.energy or asked else super().costs(columns, budget)

    def preconditioner(self, columns: int, budget: Budget) -> Prepared:
        budget.check()
        return self._kind.build(self._role)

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
        yield _IN_TURN

    def setup(self, columns: int, trial: Trial, budget: Budget) -> SquareStepper:
        budget.check()
        operator, forward = self.system.operator, self._kind.build(self._role)
        if self._role is Role.INDEFINITE:
            return SquareStepper(Minres, operator, forward, forward)
        wishes = PetscWishes(self._kind.wishes.prefix, self._kind.wishes.options)

        def of_adjoint(budget: Budget) -> Prepared:
            """Not every PC has a transpose, so the adjoint gets one of ours."""
            kinds = wishes.preconditioners(operator.adjoint, None)
            return next(kind for kind in kinds if kind.suits(Role.GENERAL)).build(Role.GENERAL)

        return SquareStepper(BiCGStab, operator, forward, when_needed(of_adjoint))
