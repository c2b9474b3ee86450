"""Weighted least squares is least squares with A = S M and the data S d, where S holds the weights' roots.

S and the products with it are rounded. If that moves A by ε in norm, then to first order it moves x by

    (ε ‖x‖ + u ‖S d‖) / σ + ε ‖r‖ / σ²,

where u is one rounding, r the residual and σ the smallest singular value of A that counts. Where this bound
is too large, the move itself is found from the gradient of the unrounded problem, and taken back.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import EPS
from .._algebra.operator import Operator
from .._proximal.solver import Solver
from .._proximal.task import Block, Goal, Outcome, Record
from .._routes.certified import Certified
from .._routes.subject import Preferences
from .._runtime.budget import Budget
from .accuracy import add_error, bounding_route, judged, tightened
from .rows import peak_exponent, row_scaled

# A rounded root, counted twice, and three products change a weight by less than this share.
_WEIGHT_ROUNDING = 3 * EPS
# A correction is small, so a few digits of it will do.
_CORRECTION_RTOL = 1e-3


@dataclass(frozen=True)
class Design:
    """The matrix A that the loop is given. Its first `height` rows are M's, and the others a penalty's."""

    solver: Solver
    height: int
    #: The roots of the weights of all rows, over 2**exponent so that A has entries near 1.
    roots: ndarray | None = None
    exponent: int = 0

    @property
    def rounding(self) -> float:
        """How far A may be from the exact product with the roots, in norm."""
        return 0.0 if self.roots is None else self.solver.operator.rounding


class Weighted:
    def __init__(self, operator: Operator, roots: ndarray, preferences: Preferences, height: int) -> None:
        """`preferences` are those of `operator`, except that `smallest` is the weighted one's."""
        exponent = peak_exponent(operator, roots)
        roots, nearby, inverse = (
            np.ldexp(roots, -exponent),
            preferences.nearby,
            preferences.approximate_inverse,
        )
        reciprocals = np.divide(1.0, roots, out=np.zeros(roots.size), where=roots > 0)
        preferences = replace(
            preferences,
            structure=preferences.structure.replace("psd", "auto"),
            nearby=nearby and row_scaled(nearby, roots).entries,
            approximate_inverse=inverse and row_scaled(inverse.adjoint, reciprocals).adjoint,
            smallest=float(np.ldexp(preferences.smallest, -exponent)),
        )
        self._operator, self._roots = operator, roots[:, None]
        self._products_round = operator.entries is not None and bool((np.frexp(roots)[0] > 0.5).any())
        self.design = Design(Solver.of(row_scaled(operator, roots), preferences), height, roots, exponent)

    def _weighed(self, block: Block) -> Block:
        exponent = self.design.exponent
        return replace(
            block,
            D=self._roots * block.D,
            matrix_exponent=block.matrix_exponent + exponent,
            data_exponents=block.data_exponents + exponent,
            noise=None if block.noise is None else np.ldexp(block.noise, -exponent),
        )

    def solve(self, block: Block, goal: Goal, budget: Budget, data_error: ndarray | float = 0.0) -> Outcome:
        """`data_error` bounds the norm of an error that the weighted data already has."""
        design, weighed = self.design, self._weighed(block)
        outcome = design.solver.solve(weighed, replace(goal, rtol=goal.rtol / 2), budget)
        if route := bounding_route(design.solver, outcome, goal, budget):
            smallest, misfit = route.smallest, outcome.residual_norm * outcome.inconsistent
            moved = design.rounding / smallest if self._products_round else 0.0
            floor = (_WEIGHT_ROUNDING * misfit + np.ldexp(data_error, -design.exponent)) / smallest
            if route.right.present:  # the null space turns as well
                floor += moved * (outcome.size + (0.0 if block.X0 is None else blocks.norms(block.X0)))
            kept = floor + (outcome.error if route.right.present else EPS * outcome.size)
            of_products = (
                moved * (outcome.size + misfit / smallest) + EPS * blocks.norms(weighed.D) / smallest
            )
            add_error(outcome, floor + of_products)
            short = ~outcome.failed & (outcome.estimate > goal.rtol) & (kept < goal.rtol * outcome.size)
            if short.any() and self._operator.compensates and not goal.has_own_stop and block.noise is None:
                self._correct(block, outcome, np.flatnonzero(short), kept, route, goal, budget)
        outcome.residual_norm = np.ldexp(outcome.residual_norm, design.exponent)
        return judged(outcome, goal)

    def _correct(
        self,
        block: Block,
        outcome: Outcome,
        at: ndarray,
        kept: ndarray,
        route: Certified,
        goal: Goal,
        budget: Budget,
    ) -> None:
        """x += (AᴴA)† g for the gradient g in extended precision. `kept` is the error that this leaves."""
        solver, X = self.design.solver, blocks.take(outcome.X, at)
        residual = self._operator.residual(blocks.take(block.D, at), X, precise=True)
        gradient = self._operator.adjoint.precise_product(self._roots * (self._roots * residual))
        exponents, rough = np.frexp(blocks.peaks(gradient))[1], Goal(_CORRECTION_RTOL, columns=goal.columns)
        image = solver.oriented(True).solve(
            Block(blocks.times_power_of_two(gradient, -exponents)), rough, budget
        )
        move = solver.solve(Block(image.X), rough, budget)
        contraction = 2 * self.design.rounding / route.smallest
        left = move.error + (image.error + contraction * image.size) / route.smallest
        X = X + blocks.times_power_of_two(move.X, exponents)
        outcome.accept(
            at, X, kept[at] + np.ldexp(left, exponents), blocks.norms(X), outcome.residual_norm[at]
        )

    def steps(self, block: Block, goal: Goal, budget: Budget) -> Iterator[tuple[Record, ndarray]]:
        return self.design.solver.steps(self._weighed(block), goal, budget)


@dataclass(frozen=True)
class WeightedAdjoint:
    """y → S A†ᴴ y, in M's rows. It is the adjoint of d → x, and no least-squares problem of its own."""

    design: Design

    def _back(self, U: ndarray) -> ndarray:
        assert self.design.roots is not None
        return self.design.roots[: self.design.height, None] * U[: self.design.height]

    def solve(self, block: Block, goal: Goal, budget: Budget) -> Outcome:
        design, observer = self.design, block.observer
        solver, gain = design.solver.oriented(True), self._back(np.ones((design.height, 1))).max()
        inner = replace(
            block,
            matrix_exponent=block.matrix_exponent + design.exponent,
            observer=observer and (lambda record, U, places: observer(record, self._back(U), places)),
        )

        def attempt(goal: Goal) -> Outcome:
            outcome = solver.solve(inner, goal, budget)
            if route := bounding_route(solver, outcome, goal, budget):
                misfit = outcome.residual_norm * outcome.inconsistent / route.smallest
                moved = design.rounding / route.smallest
                add_error(outcome, (2 * moved + _WEIGHT_ROUNDING) * outcome.size + moved * misfit)
            outcome.X, outcome.error, outcome.nullity = self._back(outcome.X), gain * outcome.error, None
            outcome.size = blocks.norms(outcome.X)
            return outcome

        return tightened(attempt, goal)

    def steps(self, block: Block, goal: Goal, budget: Budget) -> Iterator[tuple[Record, ndarray]]:
        raise TypeError("proximal_steps does not take an adjoint")
