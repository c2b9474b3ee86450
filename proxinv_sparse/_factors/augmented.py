"""Take the step, and project on both null spaces, with one factor of the augmented matrix.

    K = [[λI, M], [Mᴴ, -λI]],   λ = μ^(-1/2)

K's condition number is that of M, not its square. Each block of K⁻¹ is of use: the two off the diagonal
are the steps for M and Mᴴ, and the others give φ = λ²(MᴴM + λ²)⁻¹ and its like for M Mᴴ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import TypeVar

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import EPS
from .._algebra.matrix import Matrix, with_narrow_indices
from .._algebra.status import Unstable
from .._algebra.step import Candidate, InnerStep, Projector, Residual, Rule
from .._kernels import structure
from .._runtime.budget import Budget
from .backend import Factor, Pattern, Symmetry
from .elimination import Elimination

T = TypeVar("T")

# Below this λ / ‖M‖, diagonal pivots leave a factor too poor for refinement to mend.
_DIAGONAL_PIVOTS_DOWN_TO = 1e-7
# Refinement is sound while each correction is at most this share of the last.
_CONTRACTING, _MOST_SOLVES = 0.6, 60
# φ is applied to within this many times the tolerance, and never worse than this share of its argument.
_FILTER_SLACK, _ROUGHEST_FILTER = 16, 1e-3
# Errors in the null space add up over the steps, so each keeps this far within the rule.
_STEP_MARGIN = 8
# And within this share of its length, since from a start x may end up far shorter than the step.
_LASTING_ERROR = 1e-9


class Side(Enum):
    LEFT = 0  #: the space of the data
    RIGHT = 1  #: the space of the solution

    @property
    def other(self) -> "Side":
        return Side(1 - self.value)


def augmented_matrix(matrix: Matrix, weight: float) -> Matrix:
    size = sum(matrix.shape)
    starts, columns, values = structure.augment(matrix.rows, matrix.adjoint.rows, weight)
    return Matrix(with_narrow_indices(sp.csr_array((values, columns, starts), shape=(size, size))))


def augmented_elimination(matrix: Matrix) -> Elimination:
    def pattern() -> Pattern:
        return Pattern(
            augmented_matrix(matrix, _DIAGONAL_PIVOTS_DOWN_TO * matrix.norm), Symmetry.HERMITIAN, True
        )

    return Elimination(pattern, sum(matrix.shape), 2 * matrix.csr.nnz + sum(matrix.shape))


@dataclass(frozen=True)
class Refined:
    solution: ndarray
    error: ndarray
    residuals: ndarray  #: the sum of their lengths on the way, whose rounding the solution inherits
    solves: int


class Augmented:
    def __init__(self, matrix: Matrix, weight: float, system: Matrix, factor: Factor) -> None:
        self.matrix, self.weight, self._system, self._factor = matrix, weight, system, factor
        self._parts = {Side.LEFT: slice(matrix.shape[0]), Side.RIGHT: slice(matrix.shape[0], None)}

    @classmethod
    def factored(
        cls,
        matrix: Matrix,
        weight: float,
        elimination: Elimination,
        use: Callable[["Augmented"], T],
        budget: Budget,
    ) -> T:
        """What `use` makes of the factor for this λ. If it finds that unstable, it is given another."""
        system, pivoting = augmented_matrix(matrix, weight), weight < _DIAGONAL_PIVOTS_DOWN_TO * matrix.norm
        return elimination.first_stable(
            lambda backend: use(cls(matrix, weight, system, backend.factor(system, None, budget))),
            budget,
            pivoting,
        )

    def solve(
        self,
        residual: Residual,
        source: Side,
        target: Side,
        good_enough: Callable[[ndarray, ndarray], ndarray],
        budget: Budget,
    ) -> Refined:
        """One block of K⁻¹ applied to `residual`, refined until `good_enough(solution, error)`.

        The residual is carried from each correction to the next, so the rounding of the solution,
        whose two parts differ hugely in size, is never fed back.
        """
        given, wanted = self._parts[source], self._parts[target]
        rest = np.zeros((self._system.shape[0], residual.value.shape[1]), residual.value.dtype)
        rest[given] = residual.value
        correction = self._factor.solve(rest)
        solution = correction[wanted].copy()
        size, rounded, residuals = blocks.norms(correction), blocks.norms(solution), 0.0
        for solves in range(2, _MOST_SOLVES):
            budget.check()
            rest = self._system.residual(rest, correction, precise=True)
            if solves == 2 and residual.tail is not None:
                rest[given] += residual.tail()
            correction = self._factor.solve(rest)
            solution += correction[wanted]
            previous, size, error = size, blocks.norms(correction), 2 * blocks.norms(correction[wanted])
            rounded, residuals = rounded + error, residuals + blocks.norms(rest)
            contracts = size <= _CONTRACTING * previous
            if (contracts & (good_enough(solution, error) | (error <= EPS * rounded))).all():
                return Refined(solution, error + EPS * rounded, np.asarray(residuals), solves)
            if solves > 3 and not contracts.all():
                break
        raise Unstable

    def filtered(self, Z: ndarray, side: Side, tolerance: ndarray, budget: Budget) -> ndarray:
        """φ Z"""
        tolerance = np.minimum(tolerance, _ROUGHEST_FILTER * blocks.norms(Z))
        scaled = Residual((self.weight if side is Side.LEFT else -self.weight) * Z)
        return self.solve(
            scaled, side, side, lambda _, error: error <= _FILTER_SLACK * tolerance, budget
        ).solution


@dataclass(frozen=True)
class AugmentedStepper:
    augmented: Augmented
    data_side: Side = Side.LEFT
    #: At most the smallest singular value, if the step's space has no null vector.
    sigma_min: float = 0.0
    #: On the null spaces of the data's side and of the step's, where M is rank deficient.
    projectors: tuple[Projector, Projector] | None = None
    #: The largest singular value that counts as zero.
    dropped: float = 0.0

    def step(self, residual: Residual, shift: float, rule: Rule, budget: Budget) -> InnerStep:
        augmented, side, columns = self.augmented, self.data_side, np.arange(residual.value.shape[1])
        finest = np.inf if self.sigma_min else _LASTING_ERROR if residual.tail is None else 0.0
        if self.projectors:
            residual = Residual(self.projectors[0].remove(residual.value.copy(), budget))

        def good_enough(delta: ndarray, error: ndarray) -> ndarray:
            size = blocks.norms(delta)
            met = rule.accepts(Candidate(columns, delta, size, _STEP_MARGIN * error, 1))
            return met & (blocks.ratio(error, size) <= finest)

        refined = augmented.solve(residual, side, side.other, good_enough, budget)
        delta = refined.solution
        error = refined.error + 2 * EPS * refined.residuals / max(self.sigma_min, augmented.weight)
        # The step multiplies what rounding left of the data's null part by up to dropped / λ².
        if self.projectors and self.dropped * augmented.matrix.norm > augmented.weight**2:
            error = error + _STEP_MARGIN * EPS * blocks.norms(delta)
            self.projectors[1].remove(delta, budget)
        met = rule.accepts(Candidate(columns, delta, blocks.norms(delta), error, 1))
        return InnerStep.of_factor(delta, error, error, refined.solves, met)
