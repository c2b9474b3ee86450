"""Least squares among the x that fit C x = e is one Hermitian system K z = b:

    [ I   0   0   A ] [s]   [d]
    [ 0   I   0   C ] [t]   [e]
    [ 0   0   0   C ] [λ] = [e]
    [ Aᴴ  Cᴴ  Cᴴ  0 ] [x]   [0]

The rows of t change no answer. They give x sound pivots where the data alone do not determine it.
No entry of K is a product, so the rank test sees A and C as they are. A null vector of K lies in λ where
constraints are redundant, and in x where they leave the answer open. So K†b holds the x of least norm.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import EPS
from .._algebra.margins import NULL_ROUNDINGS
from .._algebra.matrix import Matrix, as_matrix
from .._algebra.status import Failure, Status
from .._driver.driver import Driver
from .._proximal.estimate import AFFORDABLE
from .._proximal.run import Run
from .._proximal.setup import Setup
from .._proximal.task import Block, Goal, Outcome, Record
from .._runtime.budget import Budget
from .._solvers.system import SolverOptions
from .accuracy import add_error, bounding_setup, tightened
from .penalised import Penalised
from .statistics import Quantity
from .weighted import FIRST_ORDER, Weighted

CONTRADICTORY = Failure(
    Status.STALLED,
    "The targets contradict one another: no x fits all the constraints",
    "Correct the targets, or leave out the constraints that repeat others.",
)
# x is called zero only if it is shorter than this share of z, its error included.
_VANISHING = 1e-13
# A longer constraint has no row in t, where it would fill the factor.
_LONGEST_REPEATED = 20
# The effect of rounding on s may be a small part of that on z, so its samples need several digits.
_SAMPLE_RTOL = 1e-6


class Saddle:
    """K, and the driver that all quantities share."""

    def __init__(self, objective: Weighted | Penalised, C: Matrix, options: SolverOptions) -> None:
        self.objective, self.design, self.C = objective, objective.design, C
        A = self.design.driver.operator.entries.csr
        height, count, self.short = A.shape[0], C.shape[0], np.diff(C.csr.indptr) <= _LONGEST_REPEATED
        s, t, multipliers, x = np.cumsum([height, self.short.sum(), count, A.shape[1]]).tolist()
        self.s, self.t, self.multipliers, self.x = (
            slice(s),
            slice(s, t),
            slice(t, multipliers),
            slice(multipliers, x),
        )
        stages = np.repeat([0, 2, 1], [t, count, A.shape[1]])
        below, corner = (
            sp.vstack([A, C.csr[self.short], C.csr]),
            sp.diags_array(1.0 * (stages[:multipliers] == 0)),
        )
        K = sp.block_array([[corner, below], [below.conj().T, None]], format="csr")
        K.eliminate_zeros()
        self.K = as_matrix(K)
        self.driver = Driver.of(self.K, replace(options, stages=stages))

    def placed(self, part: ndarray, rows: slice) -> ndarray:
        Z = np.zeros((self.K.shape[0], part.shape[1]), part.dtype)
        Z[rows] = part
        return Z

    def solve(
        self, block: Block, wanted: slice, goal: Goal, budget: Budget, data_error: ndarray | float = 0.0
    ) -> Outcome:
        """For z, with an error that holds for the `wanted` rows, which are s or x."""
        outcome = self.driver.solve(block, goal, budget)
        vanishing = self._x_vanishes(block.D, outcome)
        outcome.X = np.where(vanishing, self._without_x(outcome), outcome.X)
        outcome.error[vanishing], outcome.ends[vanishing] = 0.0, Status.CONVERGED
        design = self.design
        is_rounded = (design.roots is not None and design.roots.rounds) or np.any(data_error)
        if is_rounded and (setup := bounding_setup(self.driver, outcome, goal, budget)):
            # K's least singular value is at most the square of that of A on the null space of C.
            given = data_error / setup.sigma_min**0.5
            add_error(outcome, given + self._rounding_effect(block, outcome.X, wanted, setup, goal, budget))
        return replace(outcome, nullity=None, singular=False)

    def _without_x(self, outcome: Outcome) -> ndarray:
        Z = np.where(abs(outcome.X) > outcome.error, outcome.X, 0)
        Z[self.x] = 0
        return Z

    def _x_vanishes(self, B: ndarray, outcome: Outcome) -> ndarray:
        """No relative error can come close to an answer of zero, such as the covariance of a held point.

        It is zero if every equation holds without it, to the rounding of that equation's own terms.
        """
        length = blocks.norms(outcome.X[self.x])
        is_short = (length <= outcome.error) & (length + outcome.error <= _VANISHING * outcome.size)
        if not is_short.any():
            return is_short
        Z = self._without_x(outcome)
        rounding = NULL_ROUNDINGS * EPS * self.K.magnitudes(Z)
        return is_short & (abs(self.K.residual(B, Z, precise=True)) <= rounding).all(axis=0)

    def _rounding_effect(
        self, block: Block, Z: ndarray, wanted: slice, setup: Setup, goal: Goal, budget: Budget
    ) -> ndarray:
        """Of weighting A and d. With Π for the projector on the null space, small errors E in K and e in b
        move z by K†(e - E z + K†E r) + Π E K†(z - z0)."""
        design, B, size = self.design, block.D, blocks.norms(Z[wanted])
        R, travelled = self.K.residual(B, Z, precise=True), Z if block.X0 is None else Z - block.X0
        moved = blocks.norms(Z) + blocks.norms(R) / setup.sigma_min + blocks.norms(travelled)
        moved = design.rounding * moved + design.weight_error * blocks.norms(Z) + EPS * blocks.norms(B)
        bound = moved / setup.sigma_min
        # An error in s has yet to be multiplied by the weights, so it is always measured.
        if wanted is self.x and (bound <= AFFORDABLE * goal.rtol * size).all():
            return bound

        def errors(Z: ndarray) -> ndarray:
            upper = self.placed(design.product_errors(Z[self.x], False), self.s)
            return upper + self.placed(design.product_errors(Z[self.s], True), self.x)

        def solved(D: ndarray) -> Outcome:
            return Run(self.K, setup, Block(D), Goal(_SAMPLE_RTOL)).to_end(budget)

        halfway, of_data = solved(errors(R)), self.placed(design.data_errors(B[self.s], Z[self.s]), self.s)
        moves = solved(np.hstack([errors(Z) - halfway.X, of_data]))
        lengths = (blocks.norms(moves.X[wanted]) + moves.error).reshape(-1, size.size)
        measured = lengths[0] + lengths[1:].max(axis=0) + halfway.error / setup.sigma_min
        if wanted is self.x and setup.right.present:
            back = solved(self.placed(travelled[self.x], self.x))
            tilts = errors(back.X)
            if projector := setup.right.projector:
                tilts -= projector.removed_from(tilts, budget)
            measured += blocks.norms(tilts[self.x]) + design.rounding * back.error
        return np.fmin(bound, np.where(measured > FIRST_ORDER * size, np.inf, measured))


@dataclass(frozen=True)
class Constrained:
    """The answer for d, with any targets stacked below it."""

    saddle: Saddle

    def solve(self, block: Block, goal: Goal, budget: Budget) -> Outcome:
        saddle, design, observer = self.saddle, self.saddle.design, block.observer
        D, targets = np.split(block.D, [design.height])
        weighed, data_error = saddle.objective.weighed(replace(block, D=D))
        B = saddle.placed(weighed.D, saddle.s)
        if len(targets):
            B[saddle.t], B[saddle.multipliers] = targets[saddle.short], targets
        whole = replace(
            weighed,
            D=B,
            X0=None if block.X0 is None else saddle.placed(block.X0, saddle.x),
            guess=None,  # one for x alone says nothing of the multipliers
            observer=observer and (lambda record, Z, places: observer(record, Z[saddle.x], places)),
        )

        def attempt(goal: Goal) -> Outcome:
            outcome = saddle.solve(whole, saddle.x, goal, budget, data_error)
            outcome.residual_norm = np.ldexp(blocks.norms(outcome.X[: design.height]), design.exponent)
            X = outcome.X[saddle.x].copy()
            return replace(outcome, X=X, size=blocks.norms(X), inconsistent=True)

        outcome, C, targets = tightened(attempt, goal), saddle.C, B[saddle.multipliers]
        explained = C.rounding * (outcome.size + outcome.error / EPS) + goal.rtol * blocks.norms(targets)
        outcome.ends[blocks.norms(C.residual(targets, outcome.X, precise=True)) > explained] = CONTRADICTORY
        return outcome

    def steps(self, block: Block, goal: Goal, budget: Budget) -> Iterator[tuple[Record, ndarray]]:
        raise TypeError("proximal_steps does not take constraints; use lstsq")


@dataclass(frozen=True)
class ConstrainedAdjoint:
    """For b = [0; 0; g], -x is the covariance times g, and Sᴴs is the adjoint of d → x applied to g."""

    saddle: Saddle
    quantity: Quantity

    def solve(self, block: Block, goal: Goal, budget: Budget) -> Outcome:
        return tightened(partial(self._attempt, block.D, budget), goal)

    def _attempt(self, G: ndarray, budget: Budget, goal: Goal) -> Outcome:
        saddle, design = self.saddle, self.saddle.design
        wanted = saddle.s if self.quantity is Quantity.INVERSE else saddle.x
        outcome = saddle.solve(Block(saddle.placed(G, saddle.x)), wanted, goal, budget)
        X, error = -outcome.X[saddle.x], outcome.error
        if self.quantity is Quantity.INVERSE:
            X, error = design.unweighed(outcome.X), design.gain * error
        size = blocks.norms(X)
        if self.quantity is Quantity.VARIANCES:
            X = (blocks.dots(G, X) / blocks.norms(G))[None].astype(X.dtype)
        return replace(outcome, X=X, error=error, size=size, inconsistent=False)

    def steps(self, block: Block, goal: Goal, budget: Budget) -> Iterator[tuple[Record, ndarray]]:
        raise TypeError("proximal_steps does not take an adjoint")
