"""CG on the energy of a semidefinite M, or on the normal equations, with each of our preconditioners."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy import ndarray

from .._algebra.blocks import block_cost
from .._algebra.matrix import Matrix, without_zeros
from .._krylov.stepper import CGStepper
from .._krylov.systems import EnergySystem, PrimalSystem
from .._preconditioners.jacobi import FEWEST_ITERATIONS, UNEVEN
from .._preconditioners.normal import normal_work
from .._preconditioners.preconditioner import Application, Preconditioner, Prepared, Work
from .._preconditioners.sketch import Sketch, sketched
from .._proximal.setup import Reusable, Setup
from .._runtime.budget import Budget, Trial
from .._runtime.once import Once
from .solver import OUT_OF_THE_QUESTION, ByCG, Cost, Solver
from .system import System

#: Each null vector costs a solve. A weak preconditioner repays few of them, and a strong one many.
FEW_NULL_VECTORS, MANY_NULL_VECTORS = 32, 256
#: Plain CG repays only as many as a free body has.
RIGID_MOTIONS = 6
#: Ahead of a solver that is quicker than this, a failed trial loses more than a good one gains.
TRIAL_SECONDS = 0.01
# Multigrid on the square of anything but a gradient does little more than smooth.
_SQUARED_SLOWDOWN = 10
# The normal equations of a mesh take this many iterations times the square of its depth.
_PER_LEVEL_SQUARED = 8
# Uneven columns slow plain CG by their spread, but often only a few of them stand out.
_MOST_SLOWDOWN = 30
_MOST_DENSE_ROWS, SECONDS_PER_PAIR = 1000, 3e-8
# A sketch is tried once plain CG looks like taking twice this many iterations, so it wastes a few percent.
_ITERATIONS_FIRST = 150
# From this many columns, plain CG shares one search. A sketch must gain this much to beat that.
_SHARING_COLUMNS, _BEATS_SHARING = 8, 1e6


class CG(Solver):
    inner = "cg"

    def __init__(self, system: System, energy: bool) -> None:
        super().__init__(system)
        self.energy, self.method = energy, "CG" if energy else "CG on the normal equations"

    def named(self, preconditioner: str) -> None:
        self.method = f"CG{'' if self.energy else ' on the normal equations'} with {preconditioner}"

    def works(self, columns: int, budget: Budget) -> Iterator[Work]:
        yield Work(0.0, 0.0, FEWEST_ITERATIONS)

    def preconditioner(self, columns: int, budget: Budget) -> Prepared | None:
        return None

    def graph(self) -> Matrix | None:
        return self.system.matrix if self.energy else None

    def costs(self, columns: int, budget: Budget) -> Iterator[Cost]:
        products = self.system.product_seconds * (1 if self.energy else 2)
        for work in self.works(columns, budget):
            iteration = products + work.application_seconds
            seconds = work.set_up_seconds + work.iterations * iteration * (1 + block_cost(columns))
            yield Cost(TRIAL_SECONDS + seconds, work.is_final, iteration)

    def setup(self, columns: int, trial: Trial, budget: Budget) -> ByCG:
        form, prepared = EnergySystem if self.energy else PrimalSystem, self.preconditioner(columns, budget)
        return ByCG(CGStepper(form, self.system.tall, prepared, trial=trial), self.graph())

    def reusable(self, setup: Setup, budget: Budget) -> Reusable | None:
        if setup.reusable is None or self.inner == "cg":
            return None
        diagonal = self.system.operator.semidefinite_diagonal if self.energy and self.system.matrix else None
        return replace(setup.reusable, inner=self.inner, method=self.method, diagonal=diagonal)


class PlainCG(CG):
    """It never leaves the row space, and so can do without a basis of the null space."""

    def __init__(self, system: System, energy: bool, basis_pays: float = 0, awaits: bool = False) -> None:
        super().__init__(system, energy)
        self.basis_pays, self.awaits_large_null_space = basis_pays, awaits
        self.needs_basis = basis_pays > 0 and system.truncates

    def works(self, columns: int, budget: Budget) -> Iterator[Work]:
        system, matrix, iterations = self.system, self.system.matrix, float(FEWEST_ITERATIONS)
        if matrix is not None and system.square and not self.energy:
            iterations += _PER_LEVEL_SQUARED * matrix.walk.depth**2
        elif matrix is not None and not (system.square or system.truncates):
            iterations *= np.clip(unevenness(system) / UNEVEN, 1, _MOST_SLOWDOWN)
        yield Work(0.0, 0.0, iterations)


class PreconditionedCG(CG):
    def __init__(self, system: System, kind: type[Preconditioner], energy: bool) -> None:
        super().__init__(system, energy)
        self._kind, self.inner, self._once = kind, kind.inner, Once()
        self.basis_pays = MANY_NULL_VECTORS if kind.inner == "amg" else FEW_NULL_VECTORS
        self.many_columns = kind.many_columns
        self.named(kind.words)

    def graph(self) -> Matrix | None:
        return self.system.normal if self._kind.needs_couplings and not self.energy else super().graph()

    def _scales(self) -> ndarray | None:
        """Multigrid takes the constant to be smooth.

        If it is so in the caller's units, it is built in those.
        """
        system = self.system
        if not (self.energy and self._kind.needs_couplings and system.units and np.ptp(system.units.columns)):
            return None
        matrix, scales = system.operator.entries, system.units.columns[:, None]
        constants = np.hstack([1 / scales, 1 + 0 * scales]).astype(matrix.dtype)
        energies = matrix.space.dots(constants, matrix.apply(constants)) / matrix.space.dots(
            constants, constants
        )
        return scales if energies[0] < energies[1] else None

    def _chosen(self, columns: int, budget: Budget) -> tuple[Preconditioner, ndarray | None]:
        def made() -> tuple[Preconditioner, ndarray | None]:
            # The caller's vectors have the length of x, and a wide matrix is preconditioned on the
            # other side.
            near_null = None if self.system.wide else self.system.options.near_null_space
            matrix, scales = self.graph() or self.system.normal_diagonal, self._scales()
            if scales is not None:
                matrix = matrix.rescaled(1 / scales[:, 0], 1 / scales[:, 0])
                near_null = None if near_null is None else scales * near_null
            return self._kind(matrix, near_null, columns=columns), scales

        return self._once(columns >= self.many_columns, made, budget)

    def works(self, columns: int, budget: Budget) -> Iterator[Work]:
        slowdown = 1.0
        if self._kind.needs_couplings and not self.energy:
            tall = self.system.tall.entries
            products, dense_rows = normal_work(tall)
            slowdown = 1.0 if is_gradient_like(tall) else _SQUARED_SLOWDOWN
            slowdown += min(dense_rows, _MOST_DENSE_ROWS) / 2  # each row that is left out costs iterations
            yield Work(SECONDS_PER_PAIR * products, 0.0, 5 * slowdown, is_final=False)
        for work in self._chosen(columns, budget)[0].works(budget):
            yield replace(work, iterations=work.iterations * slowdown)

    def preconditioner(self, columns: int, budget: Budget) -> Prepared | None:
        kind, scales = self._chosen(columns, budget)
        prepared = kind.build(0.0, budget)
        self.named(kind.words)
        if prepared is None or scales is None:
            return prepared

        def application(shift: float, budget: Budget) -> Application:
            inner = prepared.application(shift, budget)

            def apply(G: ndarray, out: ndarray) -> None:
                inner(G / scales, out)
                out /= scales

            return apply

        return Prepared(application)


class SketchedCG(CG):
    """With a preconditioner that is estimated from an operator's products, and kept for later solves."""

    is_user_supplied, basis_pays = True, FEW_NULL_VECTORS  # like the caller's, a sketch may mislead

    def __init__(self, system: System) -> None:
        super().__init__(system, system.semidefinite)
        self._once = Once()

    @property
    def strength(self) -> float:
        return 0.25

    def _sketch(self, budget: Budget) -> Sketch | None:
        return self._once("sketch", lambda: sketched(self.system.tall, self.energy, budget), budget)

    def costs(self, columns: int, budget: Budget) -> Iterator[Cost]:
        plain = next(super().costs(columns, budget))
        solve = plain.iteration_seconds * (1 + block_cost(columns))
        yield Cost(plain.seconds + (_ITERATIONS_FIRST - FEWEST_ITERATIONS) * solve, is_final=False)
        sketch = self._sketch(budget)
        # Loads that come in separate calls share no search.
        shares = columns >= _SHARING_COLUMNS and self.system.options.solves == 1
        is_useless = sketch is None or (shares and sketch.gain < _BEATS_SHARING)
        yield OUT_OF_THE_QUESTION if is_useless else plain._replace(seconds=plain.seconds + solve)

    def preconditioner(self, columns: int, budget: Budget) -> Prepared:
        sketch = self._sketch(budget)
        assert sketch is not None
        self.named(sketch.words)
        return sketch.prepared


def unevenness(system: System) -> float:
    """Of the columns. Scaling them leaves the row space and needs a basis, which a little does not repay."""
    squares = without_zeros(system.normal_diagonal.diagonal.real)
    return float(squares.max() ** 0.5 / squares.min() ** 0.5)


def is_gradient_like(tall: Matrix) -> bool:
    """Short rows that mostly sum to zero, so that the normal matrix is a Laplacian."""
    if tall.shape[0] == tall.shape[1] or tall.csr.nnz > 5 * tall.shape[0]:
        return False
    sums = tall.apply(np.ones((tall.shape[1], 1), tall.dtype))
    return bool(abs(sums).sum() < 0.1 * tall.absolute_sum)
