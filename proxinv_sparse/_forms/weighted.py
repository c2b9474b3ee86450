"""Weighted least squares is least squares with A = S M and the data S d, where S is the weights' root.

S and the products with it are rounded. If that moves A by ε in norm, then to first order it moves x by

    (ε ‖x‖ + u ‖S d‖) / σ + ε ‖r‖ / σ²,

where u is one rounding, r the residual and σ the smallest singular value of A that counts. Where this bound
is too large the move is measured, and if that is too large as well it is taken back.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import EPS
from .._algebra.margins import PRODUCT_MARGIN, SAMPLE_MARGIN, SAMPLES
from .._algebra.operator import Operator
from .._algebra.status import RouteFailed
from .._driver.driver import Driver
from .._proximal.estimate import AFFORDABLE, Sensitivity
from .._proximal.setup import Setup
from .._proximal.task import Block, Goal, Outcome, Record
from .._runtime.budget import Budget, OutOfTime
from .._runtime.lazy import lazy
from .._solvers.system import SolverOptions
from .accuracy import add_error, bounding_setup, judged, tightened
from .roots import WEIGHT_ROUNDING, Roots
from .rows import peak_exponent, row_scaled

# The share of rtol that the solve itself is given. Its steps aim at half of that.
_INNER_SHARE = 0.9
# A correction is small, so a few digits of it will do.
_CORRECTION_RTOL = 1e-3
#: A larger relative move of x may be far from its first-order term.
FIRST_ORDER = 1e-4


@dataclass(frozen=True)
class Design:
    """The matrix A that the loop is given. Its first `height` rows are M's, and the others a penalty's."""

    driver: Driver
    height: int
    #: The roots of the weights of all rows, over 2**exponent so that A has entries near 1.
    roots: Roots | None = None
    exponent: int = 0
    unweighted: Operator | None = None  #: A without the roots

    @lazy
    def rounding(self) -> float:
        """How far A may be from the exact product with the roots, in norm."""
        A, roots = self.driver.operator, self.roots
        if roots is None or self.unweighted is None:
            return 0.0
        if roots.whitening is None:
            return A.rounding
        return roots.gain * row_scaled(self.unweighted, roots.scales).rounding + roots.error * A.norm

    @property
    def weight_error(self) -> float:
        return 0.0 if self.roots is None else self.roots.error

    @property
    def gain(self) -> float:
        """At least the norm of `unweighed`."""
        assert self.roots is not None
        return float(self.roots.scales[: self.height].max(initial=0)) * self.roots.gain

    def unweighed(self, U: ndarray) -> ndarray:
        """SᴴU, in M's rows."""
        assert self.roots is not None
        return self.roots.apply_adjoint(U[: self.height])

    def product_errors(self, Z: ndarray, adjoint: bool) -> ndarray:
        """A sample of what the rounding of A adds to its product with Z, or to that of its adjoint."""
        M, roots = self.unweighted, self.roots
        assert M is not None and roots is not None
        exact = (
            M.adjoint.precise_product(roots.apply_adjoint(Z))
            if adjoint
            else roots.apply(M.precise_product(Z))
        )
        return PRODUCT_MARGIN * self.driver.operator.oriented(adjoint).residual(exact, Z, precise=True)

    def data_errors(self, D: ndarray, R: ndarray, adjoint: bool = False) -> ndarray:
        """Samples, side by side, of the rounding of the data D and of the weights of the residual R."""
        assert self.roots is not None
        sizes, back = (
            SAMPLE_MARGIN * (EPS * abs(D) + WEIGHT_ROUNDING * abs(R)),
            self.driver.operator.oriented(not adjoint),
        )
        defect = 0.0 if adjoint else self.roots.defect(R)
        samples = [sizes * back.random(1, f"weights {k}") + defect for k in range(SAMPLES)]
        return np.hstack(samples).astype(R.dtype)

    def rounding_effect(
        self,
        setup: Setup,
        adjoint: bool,
        D: ndarray,
        outcome: Outcome,
        bound: ndarray,
        goal: Goal,
        budget: Budget,
    ) -> ndarray:
        """Of rounding A and D on an answer for A or its adjoint: this `bound`, or less if measured."""
        A, M, tolerance = self.driver.operator.oriented(adjoint), self.unweighted, goal.rtol * outcome.size
        at = np.flatnonzero((bound > AFFORDABLE * tolerance) & (outcome.error < outcome.size))
        if M is None or self.roots is None or not (at.size and M.compensates):
            return bound
        X, D = blocks.take(outcome.X, at), blocks.take(D, at)

        def errors(Z: ndarray, of_adjoint: bool) -> ndarray:
            return self.product_errors(Z, of_adjoint != adjoint)

        R, bound = A.residual(D, X, precise=True), bound.copy()
        sensitivity = Sensitivity(A, setup.oriented(adjoint), tolerance[at], budget)
        samples = self.data_errors(D, R, adjoint)
        with suppress(OutOfTime, RouteFailed):
            measured = sensitivity.to_matrix(errors, X, R) + sensitivity.to_data(samples)
            measured[measured > FIRST_ORDER * outcome.size[at]] = np.inf
            bound[at] = np.fmin(bound[at], measured + self.weight_error * outcome.size[at])
        return bound


class Weighted:
    def __init__(self, operator: Operator, roots: Roots, options: SolverOptions, height: int) -> None:
        """`options` are those of `operator`, except that `sigma_min` is the weighted one's."""
        exponent = peak_exponent(operator, roots.scales)
        roots, nearby, inverse = (
            roots.over_power_of_two(exponent),
            options.nearby,
            options.approximate_inverse,
        )
        reciprocals = blocks.ratio(1.0 * (roots.scales > 0), roots.scales)
        options = replace(
            options,
            structure=options.structure.replace("psd", "auto"),
            nearby=nearby and roots.times(nearby).entries,
            approximate_inverse=inverse and row_scaled(inverse.adjoint, reciprocals).adjoint,
            sigma_min=float(np.ldexp(options.sigma_min, -exponent)),
        )
        self._operator, self._roots = operator, roots
        self._products_round = operator.entries is not None and roots.rounds
        self.design = Design(Driver.of(roots.times(operator), options), height, roots, exponent, operator)

    def weighed(self, block: Block) -> tuple[Block, ndarray | float]:
        """The block for A, with a bound on any error in its data beyond one rounding."""
        exponent = self.design.exponent
        weighed = replace(
            block,
            D=self._roots.apply(block.D),
            matrix_exponent=block.matrix_exponent + exponent,
            data_exponents=block.data_exponents + exponent,
            noise=None if block.noise is None else np.ldexp(block.noise, -exponent),
        )
        return weighed, 0.0

    def solve(self, block: Block, goal: Goal, budget: Budget, data_error: ndarray | float = 0.0) -> Outcome:
        """`data_error` bounds the norm of an error that the weighted data already has."""
        design, weighed = self.design, self.weighed(block)[0]
        outcome = design.driver.solve(weighed, replace(goal, rtol=goal.rtol * _INNER_SHARE), budget)
        if setup := bounding_setup(design.driver, outcome, goal, budget):
            smallest, misfit = setup.sigma_min, outcome.residual_norm * outcome.inconsistent
            moved = design.rounding / smallest if self._products_round else 0.0
            floor = (design.weight_error * misfit + np.ldexp(data_error, -design.exponent)) / smallest
            if setup.right.present:  # the null space turns as well
                floor += moved * (outcome.size + (0.0 if block.X0 is None else blocks.norms(block.X0)))
            kept = floor + (outcome.error if setup.right.present else EPS * outcome.size)
            of_products = (
                moved * (outcome.size + misfit / smallest) + EPS * blocks.norms(weighed.D) / smallest
            )
            given = np.ldexp(data_error, -design.exponent) / smallest
            if block.X0 is not None and setup.right.present:
                given += moved * blocks.norms(block.X0)
            bound = np.maximum(floor + of_products - given, 0)
            add_error(
                outcome, given + design.rounding_effect(setup, False, weighed.D, outcome, bound, goal, budget)
            )
            short = ~outcome.failed & (outcome.estimate > goal.rtol) & (kept < goal.rtol * outcome.size)
            can_correct = self._operator.compensates and self._roots.whitening is None
            if short.any() and can_correct and not goal.has_own_stop and block.noise is None:
                self._correct(block, outcome, np.flatnonzero(short), kept, setup, goal, budget)
        outcome.residual_norm = np.ldexp(outcome.residual_norm, design.exponent)
        return judged(outcome, goal)

    def _correct(
        self,
        block: Block,
        outcome: Outcome,
        at: ndarray,
        kept: ndarray,
        setup: Setup,
        goal: Goal,
        budget: Budget,
    ) -> None:
        """x += (AᴴA)† g for the gradient g in extended precision. `kept` is the error that this leaves."""
        driver, X = self.design.driver, blocks.take(outcome.X, at)
        residual = self._operator.residual(blocks.take(block.D, at), X, precise=True)
        gradient = self._operator.adjoint.precise_product(
            self._roots.apply_adjoint(self._roots.apply(residual))
        )
        exponents, rough = np.frexp(blocks.peaks(gradient))[1], Goal(_CORRECTION_RTOL, columns=goal.columns)
        image = driver.oriented(True).solve(
            Block(blocks.times_power_of_two(gradient, -exponents)), rough, budget
        )
        move = driver.solve(Block(image.X), rough, budget)
        contraction = 2 * self.design.rounding / setup.sigma_min
        left = move.error + (image.error + contraction * image.size) / setup.sigma_min
        X = X + blocks.times_power_of_two(move.X, exponents)
        outcome.accept(
            at, X, kept[at] + np.ldexp(left, exponents), blocks.norms(X), outcome.residual_norm[at]
        )

    def steps(self, block: Block, goal: Goal, budget: Budget) -> Iterator[tuple[Record, ndarray]]:
        return self.design.driver.steps(self.weighed(block)[0], goal, budget)


@dataclass(frozen=True)
class WeightedAdjoint:
    """y → SᴴA†ᴴ y, in M's rows. It is the adjoint of d → x, and no least-squares problem of its own."""

    design: Design

    def solve(self, block: Block, goal: Goal, budget: Budget) -> Outcome:
        design, observer = self.design, block.observer
        driver, gain = design.driver.oriented(True), design.gain
        inner = replace(
            block,
            matrix_exponent=block.matrix_exponent + design.exponent,
            guess=None,
            observer=observer and (lambda record, U, places: observer(record, design.unweighed(U), places)),
        )

        def attempt(goal: Goal) -> Outcome:
            outcome = driver.solve(inner, goal, budget)
            if setup := bounding_setup(driver, outcome, goal, budget):
                misfit = outcome.residual_norm * outcome.inconsistent / setup.sigma_min
                moved = design.rounding / setup.sigma_min
                bound = (2 * moved + design.weight_error) * outcome.size + moved * misfit
                add_error(
                    outcome,
                    design.rounding_effect(setup.oriented(True), True, inner.D, outcome, bound, goal, budget),
                )
            outcome.X, outcome.error, outcome.nullity = (
                design.unweighed(outcome.X),
                gain * outcome.error,
                None,
            )
            outcome.size = blocks.norms(outcome.X)
            return outcome

        return tightened(attempt, goal)

    def steps(self, block: Block, goal: Goal, budget: Budget) -> Iterator[tuple[Record, ndarray]]:
        raise TypeError("proximal_steps does not take an adjoint")
