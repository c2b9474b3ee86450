"""MINRES, QMR or BiCGStab on a square M itself, which spares squaring its condition number."""

from collections.abc import Callable, Iterator
from copy import copy

from .._algebra.blocks import block_cost
from .._algebra.operator import Operator
from .._krylov.bicgstab import BiCGStab
from .._krylov.consistent import SquareKrylov
from .._krylov.minres import Minres, SymmetricQMR
from .._krylov.square import SquareStepper
from .._preconditioners.jacobi import FEWEST_ITERATIONS
from .._preconditioners.preconditioner import Application, Preconditioner, Prepared
from .._runtime.budget import Budget, Trial
from .._runtime.once import Once
from .cg import FEW_NULL_VECTORS, TRIAL_SECONDS
from .solver import Cost, Solver
from .system import System

NAMES: dict[type[SquareKrylov], str] = {Minres: "MINRES", SymmetricQMR: "QMR", BiCGStab: "BiCGStab"}
_SECONDS_PER_UPDATE = 4e-9


class KrylovOnMatrix(Solver):
    basis_pays = FEW_NULL_VECTORS

    def __init__(self, system: System, preconditioner: Preconditioner) -> None:
        super().__init__(system)
        self._preconditioner, self.inner = preconditioner, preconditioner.inner
        self._krylov, self.many_columns = _method_for(system.operator), preconditioner.many_columns
        self.method = f"{NAMES[self._krylov]} with {preconditioner.words}"

    def costs(self, columns: int, budget: Budget) -> Iterator[Cost]:
        """The probe's four columns go less than half as far as the data, and so cost as much as one."""
        system, products = self.system, 2 if self._krylov is BiCGStab else 1
        for work in self._preconditioner.works(budget):
            updates = _SECONDS_PER_UPDATE * system.operator.shape[0]
            iteration = products * (system.product_seconds + work.application_seconds + updates)
            iteration *= (system.operator.dtype.itemsize / 8) ** 1.5
            seconds = work.set_up_seconds + work.iterations * iteration * (1 + block_cost(columns))
            seconds += search.seconds if (search := system.short_null) else 0.0
            yield Cost(TRIAL_SECONDS + seconds, work.is_final, iteration)

    def setup(self, columns: int, trial: Trial, budget: Budget) -> SquareStepper:
        kind = copy(self._preconditioner)
        kind.columns = columns
        forward = kind.build(0.0, budget)
        assert forward is not None
        self.method = f"{NAMES[self._krylov]} with {kind.words}"
        backward = when_needed(lambda budget: kind.build_adjoint(forward, budget))
        return SquareStepper(self._krylov, self.system.operator, forward, backward, trial=trial)


class PlainBiCGStab(Solver):
    """For an operator that has no adjoint."""

    inner, method, basis_pays = "cg", "BiCGStab", FEW_NULL_VECTORS

    def costs(self, columns: int, budget: Budget) -> Iterator[Cost]:
        iteration = 2 * self.system.product_seconds
        yield Cost(TRIAL_SECONDS + FEWEST_ITERATIONS * iteration * (1 + block_cost(columns)), True, iteration)

    def setup(self, columns: int, trial: Trial, budget: Budget) -> SquareStepper:
        unchanged = Prepared.of_map(lambda R: R)
        return SquareStepper(BiCGStab, self.system.operator, unchanged, unchanged, trial=trial)


def when_needed(build: Callable[[Budget], Prepared]) -> Prepared:
    """Most solves never apply the adjoint's preconditioner."""
    once = Once()

    def application(shift: float, budget: Budget) -> Application:
        return once(None, lambda: build(budget), budget).application(shift, budget)

    return Prepared(application)


def _method_for(operator: Operator) -> type[SquareKrylov]:
    return Minres if operator.is_hermitian else SymmetricQMR if operator.is_symmetric else BiCGStab
