"""Take the step, and project on both null spaces, with one factor of the augmented matrix.

    K = [[λI, M], [Mᴴ, -λI]],   λ = μ^(-1/2)

K's condition number is that of M, not its square. Each block of K⁻¹ is of use: the two off the diagonal
are the steps for M and Mᴴ, and the others give φ = λ²(MᴴM + λ²)⁻¹ and its like for M Mᴴ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import EPS
from .._algebra.matrix import Matrix, with_narrow_indices
from .._algebra.step import Candidate, InnerRule, InnerStep, Residual
from .._factors.superlu import factorize
from .._kernels import structure
from .._runtime.budget import Budget

# Below this λ / ‖M‖, diagonal pivots leave a factor too poor for refinement to mend.
_DIAGONAL_PIVOTS_DOWN_TO = 1e-7


class Unresolved(Exception):
    """A solve or a projection did not converge at this λ."""


class Unstable(Unresolved):
    """The factor is too poor for refinement to mend."""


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


@dataclass(frozen=True)
class Solved:
    solution: ndarray
    error: ndarray
    leftover: ndarray  #: the residuals on the way, whose rounding the solution inherits
    solves: int


class Augmented:
    def __init__(self, matrix: Matrix, weight: float, budget: Budget) -> None:
        self.matrix, self.weight = matrix, weight
        self._system = augmented_matrix(matrix, weight)
        pivots = 0.0 if weight >= _DIAGONAL_PIVOTS_DOWN_TO * matrix.norm else None
        self._factor = factorize(self._system.csr.conj(copy=False).T, pivots, budget)
        self._parts = {Side.LEFT: slice(matrix.shape[0]), Side.RIGHT: slice(matrix.shape[0], None)}

    def solve(
        self,
        residual: Residual,
        source: Side,
        target: Side,
        good_enough: Callable[[ndarray, ndarray], ndarray],
        budget: Budget,
    ) -> Solved:
        """One block of K⁻¹ applied to `residual`, refined until `good_enough(solution, error)`.

        The residual is carried from each correction to the next, so the rounding of the solution,
        whose two parts differ hugely in size, is never fed back.
        """
        given, wanted = self._parts[source], self._parts[target]
        left = np.zeros((self._system.shape[0], residual.value.shape[1]), residual.value.dtype)
        left[given] = residual.value
        correction = self._factor.solve(left)
        solution = correction[wanted].copy()
        size, rounded, leftover = blocks.norms(correction), blocks.norms(solution), 0.0
        for solves in range(2, 60):
            budget.check()
            left = self._system.residual(left, correction, precise=True)
            if solves == 2 and residual.remainder is not None:
                left[given] += residual.remainder()
            correction = self._factor.solve(left)
            solution += correction[wanted]
            previous, size, error = size, blocks.norms(correction), 2 * blocks.norms(correction[wanted])
            rounded, leftover = rounded + error, leftover + blocks.norms(left)
            contracts = size <= 0.6 * previous
            if (contracts & (good_enough(solution, error) | (error <= EPS * rounded))).all():
                return Solved(solution, error + EPS * rounded, np.asarray(leftover), solves)
            if solves > 3 and not contracts.all():
                break
        raise Unstable

    def filtered(self, Z: ndarray, side: Side, tolerance: ndarray, budget: Budget) -> ndarray:
        """φ Z"""
        tolerance = np.minimum(tolerance, 1e-3 * blocks.norms(Z))
        scaled = Residual((self.weight if side is Side.LEFT else -self.weight) * Z)
        return self.solve(scaled, side, side, lambda _, error: error <= 16 * tolerance, budget).solution

    def null_part(
        self, Z: ndarray, side: Side, most_terms: int, budget: Budget, filtered: ndarray | None = None
    ) -> tuple[ndarray, ndarray, int]:
        """Z's part along the singular values below λ, with the size and the number j of the last term.

        That part is (1 + sign(2φ - 1)) Z / 2, and sign(t) = t / √(1 - u) with u = 1 - t² = 4φ(1 - φ).
        The Taylor series in u converges at a rate set by the singular value nearest to λ. Its last term
        is returned without its coefficient, as ‖uʲ(2φ - 1)Z‖. `filtered` is φ Z, if that is at hand.
        """
        tolerance = EPS * blocks.norms(Z)
        part = self.filtered(Z, side, tolerance, budget) if filtered is None else filtered.copy()
        term, coefficient = 2 * part - Z, 0.5
        for j in range(1, most_terms + 1):
            once = self.filtered(term, side, tolerance, budget)
            term = 4 * (once - self.filtered(once, side, tolerance, budget))
            coefficient *= 1 - 0.5 / j
            part += coefficient * term
            size = blocks.norms(term)
            if (size <= 4 * tolerance).all():
                return part, size, j
        raise Unresolved


@dataclass(frozen=True)
class AugmentedStepper:
    augmented: Augmented
    data_side: Side = Side.LEFT
    #: At most the smallest singular value, if the step's space has no null vector.
    smallest: float = 0.0
    #: Set when both sides have a null space, to the terms that a projection may take.
    projection_terms: int = 0
    #: The largest singular value that counts as zero.
    dropped: float = 0.0

    def step(self, residual: Residual, shift: float, rule: InnerRule, budget: Budget) -> InnerStep:
        augmented, side = self.augmented, self.data_side
        width = residual.value.shape[1]
        # Error in the null space stays for good, and from a start, x may end up far shorter than the step.
        finest = np.inf if self.smallest else 1e-9 if residual.remainder is None else 0.0
        if self.projection_terms:
            residual = Residual(self.projected(residual.value, side, budget))

        def good_enough(delta: ndarray, error: ndarray) -> ndarray:
            # With a margin, since errors in the null space add up over the steps.
            size = blocks.norms(delta)
            return rule(Candidate(np.arange(width), delta, size, 8 * error, 1)) & (
                blocks.ratio(error, size) <= finest
            )

        solved = augmented.solve(residual, side, side.other, good_enough, budget)
        delta = solved.solution
        error = solved.error + 2 * EPS * solved.leftover / max(self.smallest, augmented.weight)
        # The step multiplies what rounding left of the data's null part by up to dropped / λ².
        if self.projection_terms and self.dropped * augmented.matrix.norm > augmented.weight**2:
            error = error + 8 * EPS * blocks.norms(delta)
            delta = self.projected(delta, side.other, budget)
        floored = ~rule(Candidate(np.arange(width), delta, blocks.norms(delta), error, 1))
        return InnerStep(delta, error, error, np.full(width, solved.solves), floored, np.zeros(width, bool))

    def projected(self, Z: ndarray, side: Side, budget: Budget) -> ndarray:
        return Z - self.augmented.null_part(Z, side, self.projection_terms, budget)[0]


@dataclass(frozen=True)
class RescaledStepper:
    """Steps for a matrix of full rank, taken on a copy with its shorter side evened out.

    That changes neither norm that is minimised, but it does change the proximal step, so the step is
    reported as an approximation to the one with μ → ∞.
    """

    stepper: AugmentedStepper
    contraction: float  #: of `stepper`, in its own norm
    rows: ndarray | float = 1.0
    columns: ndarray | float = 1.0

    def step(self, residual: Residual, shift: float, rule: InnerRule, budget: Budget) -> InnerStep:
        remainder = residual.remainder
        scaled = Residual(self.rows * residual.value, remainder and (lambda: self.rows * remainder()))
        step = self.stepper.step(scaled, shift, lambda candidate: candidate.error == 0, budget)
        step.error = np.max(self.columns) * (
            step.error + self.contraction * (blocks.norms(step.delta) + step.error)
        )
        step.delta *= self.columns
        step.floored[:] = False
        return step
