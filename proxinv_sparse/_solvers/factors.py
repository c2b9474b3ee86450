"""Steps by a sparse factor: of M, of the normal equations, or of either with a shift."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from .._algebra.blocks import block_cost
from .._algebra.gram import Gram
from .._algebra.matrix import Matrix
from .._algebra.operator import Operator
from .._factors.augmented import Augmented
from .._factors.backend import Backend, Pattern, Symmetry
from .._factors.elimination import Elimination
from .._factors.refinement import NormalStepper, RefinementStepper
from .._factors.superlu import pivoted_factor
from .._preconditioners.normal import normal_work
from .._preconditioners.preconditioner import Prepared
from .._proximal.setup import Reusable, Setup
from .._rank.scaling import Scaling, scaled_gram
from .._runtime.budget import Budget, Trial
from .._runtime.lazy import lazy
from .cg import SECONDS_PER_PAIR
from .solver import OUT_OF_THE_QUESTION, ByAugmentedFactor, ByFactor, ByShiftedFactor, Cost, Solver
from .system import System

#: The shift of `ShiftedFactor`, relative to the norm. It lies midway, in digits, between rounding and the
#: smallest singular value of a fine mesh.
_SHIFT = 2e-12
# A residual in extended precision, with the passes around it, takes as long as this many products.
_PRECISE = 4
# `RectangularFactor` may need a dense basis of the null space on the longer side, of at most so many entries.
_MOST_BASIS_ENTRIES = 4e6


class Direct(Solver):
    inner = "direct"
    _probe_solves, _column_solves = 4, 2

    @property
    def elimination(self) -> Elimination:
        return self.system.elimination

    def costs(self, columns: int, budget: Budget) -> Iterator[Cost]:
        residuals = (self._column_solves - 1) * block_cost(columns) * _PRECISE * self.system.product_seconds
        for cost in self.elimination.costs(budget):
            solves = cost.of_solves(self._probe_solves) + cost.of_solves(self._column_solves, columns)
            yield Cost(cost.factor_seconds + solves + residuals, cost.is_final, cost.solve_seconds)

    def _by_factor(self, K: Operator, scaling: Scaling, budget: Budget) -> ByFactor:
        def first_stable(use: Callable) -> Any:
            def with_backend(backend: Backend) -> Any:
                return use(lambda pins: backend.factor(backend.pattern.matrix, pins, budget))

            return self.elimination.first_stable(with_backend, budget)

        return ByFactor(K, scaling, first_stable)


class SquareFactor(Direct):
    method, is_decisive = "sparse factor", True

    def setup(self, columns: int, trial: Trial, budget: Budget) -> ByFactor:
        assert self.system.scaling is not None
        return self._by_factor(self.system.operator, self.system.scaling, budget)

    def reusable(self, setup: Setup, budget: Budget) -> Reusable | None:
        """An old factor preconditions new values for as long as that is cheaper than factoring them."""
        forward, backward, definite = setup.stepper, setup.adjoint_stepper, setup.semidefinite
        assert isinstance(forward, RefinementStepper) and isinstance(backward, RefinementStepper)
        # The probe and each load take that many iterations. Without definiteness an iteration takes two
        # solves, and even slight changes take twice as many.
        solves, fewest = (2.0, 6) if definite else (8.0, 12)
        solves *= (1 + self.system.options.solves) / 2
        iterations = self.elimination.solves_for_a_new_factor(budget) / solves
        if iterations < fewest or (setup.right.present and not definite):
            return None
        solve, solve_adjoint = forward.solve, backward.solve
        return Reusable(
            definite, Prepared.of_map(solve if definite else lambda G: solve(solve_adjoint(G))), iterations
        )


class NormalFactor(Direct):
    """Refinement against M restores the digits that forming MᴴM loses, up to a condition number near 1e8."""

    method = "sparse factor of the normal equations"

    @lazy
    def _scaled(self) -> tuple[Matrix, Scaling]:
        return scaled_gram(self.system.tall.entries)

    @lazy
    def elimination(self) -> Elimination:
        pattern = Pattern(normal := self._scaled[0], Symmetry.HERMITIAN, True)
        return Elimination(lambda: pattern, normal.shape[0], normal.csr.nnz, self.system.options.solves)

    def costs(self, columns: int, budget: Budget) -> Iterator[Cost]:
        products, dense_rows = normal_work(self.system.tall.entries)
        if dense_rows:
            yield OUT_OF_THE_QUESTION
            return
        yield Cost(SECONDS_PER_PAIR * products, is_final=False)
        yield from super().costs(columns, budget)

    def setup(self, columns: int, trial: Trial, budget: Budget) -> ByFactor:
        return self._by_factor(Gram(self.system.tall.entries), self._scaled[1], budget)

    def reusable(self, setup: Setup, budget: Budget) -> Reusable | None:
        stepper = setup.adjoint_stepper if self.system.wide else setup.stepper
        assert isinstance(stepper, NormalStepper) and isinstance(stepper.on_gram, RefinementStepper)
        iterations = self.elimination.solves_for_a_new_factor(budget) / 2
        return (
            Reusable(False, Prepared.of_map(stepper.on_gram.solve), iterations) if iterations >= 6 else None
        )


class RectangularFactor(Direct):
    """An LU factor of a regular square part of M, for rows and columns that are both in uneven units."""

    method, is_decisive = "sparse factor", True

    @property
    def strength(self) -> float:
        return 2.25

    @property
    def elimination(self) -> Elimination:
        return self.system.augmented_elimination

    def costs(self, columns: int, budget: Budget) -> Iterator[Cost]:
        height, width = self.system.tall.shape
        yield from (
            super().costs(columns, budget)
            if height * (height - width) <= _MOST_BASIS_ENTRIES
            else [OUT_OF_THE_QUESTION]
        )

    def setup(self, columns: int, trial: Trial, budget: Budget) -> ByFactor:
        tall = self.system.tall.entries
        scaling = Scaling.of(tall)
        factored = partial(pivoted_factor, tall.rescaled(scaling.rows, scaling.columns), budget=budget)
        return ByFactor(tall, scaling, lambda use: use(factored))


class ShiftedFactor(Direct):
    """Of M + εI, for a vast null space that M shares with Mᴴ."""

    method = "shifted sparse factor"
    _probe_solves, _column_solves = 25, 25

    @property
    def strength(self) -> float:
        return 2.5

    def setup(self, columns: int, trial: Trial, budget: Budget) -> ByShiftedFactor:
        scaling, shift = self.system.scaling, _SHIFT * self.system.operator.norm
        assert scaling is not None

        def with_backend(backend: Backend) -> ByShiftedFactor:
            factor = backend.factor(
                backend.pattern.matrix.shifted(shift * scaling.rows * scaling.columns), None, budget
            )
            forward = partial(factor.solve, adjoint=False, scales=(scaling.rows, scaling.columns))
            backward = partial(factor.solve, adjoint=True, scales=(scaling.columns, scaling.rows))
            return ByShiftedFactor((forward, backward), shift)

        return self.elimination.first_stable(with_backend, budget)


class AugmentedFactor(Direct):
    """It serves any shape and rank, and does not square the condition number, but has the most fill."""

    method = "sparse factor of the augmented matrix"
    _probe_solves, _column_solves = 25, 6

    def __init__(self, system: System, awaits: bool = False) -> None:
        super().__init__(system)
        self.awaits_large_null_space = awaits

    @property
    def strength(self) -> float:
        return 3

    @property
    def elimination(self) -> Elimination:
        return self.system.augmented_elimination

    def setup(self, columns: int, trial: Trial, budget: Budget) -> ByAugmentedFactor:
        tall, elimination = self.system.tall.entries, self.elimination
        return ByAugmentedFactor(
            lambda weight, use: Augmented.factored(tall, weight, elimination, use, budget)
        )
