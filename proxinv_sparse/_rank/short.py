"""Vast null spaces that vectors of a few entries span: the caller's, or those that the entries show."""

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import EPS
from .._algebra.matrix import Matrix, as_matrix
from .._algebra.short_null import ShortNullVectors
from .._algebra.status import RouteFailed
from .._algebra.step import Candidate, Projector, Residual, Rule
from .._krylov.stepper import CGStepper
from .._krylov.systems import EnergySystem
from .._preconditioners.amg import Multigrid
from .._preconditioners.normal import normal_matrix
from .._runtime.budget import Budget
from .basis import DependentBasis
from .is_null import null_columns

# Each of a projection's two passes brings the residual of its Gram system down by this.
_GRAM_FALL, _MOST_GRAM_ITERATIONS = 1e-9, 500
# Dependent columns make the Gram matrix singular.
_SHIFT = 1e-13


def short_projectors(
    matrix: Matrix, vectors: Matrix | None, budget: Budget
) -> tuple[Projector | None, Projector | None]:
    """The left and the right one, for those vectors that are null on both sides of a square matrix."""
    if vectors is None:
        return None, None
    mirrored = vectors if matrix.is_hermitian else vectors.with_values(vectors.csr.data.conj())
    is_null = null_columns(matrix, vectors)
    if matrix.adjoint is not matrix:
        is_null &= null_columns(matrix.adjoint, mirrored)
    if not is_null.any():
        return None, None
    kept = [one if is_null.all() else as_matrix(one.csr[:, is_null]) for one in (mirrored, vectors)]
    right = short_projector(kept[1], budget)
    return (
        right if mirrored is vectors or not vectors.csr.data.imag.any() else short_projector(kept[0], budget)
    ), right


def short_projector(vectors: Matrix, budget: Budget) -> DependentBasis:
    lengths = np.sqrt(np.bincount(vectors.csr.indices, abs(vectors.csr.data) ** 2, vectors.shape[1]))
    vectors = vectors.rescaled(np.ones(vectors.shape[0]), np.ldexp(1.0, -np.frexp(lengths)[1]))
    gram = as_matrix(vectors.adjoint.csr @ vectors.csr)
    stepper = CGStepper(EnergySystem, gram, Multigrid(gram).build(0.0, budget))

    def solve(C: ndarray, negligible: ndarray, budget: Budget) -> ndarray:
        wanted = np.maximum(_GRAM_FALL**2 * blocks.dots(C, C), negligible**2)

        def fallen(candidate: Candidate) -> ndarray:
            assert candidate.descent is not None
            return candidate.descent.gradient_squares <= wanted[candidate.columns]

        limited = Budget(budget.deadline, _MOST_GRAM_ITERATIONS, budget.cancelled)
        step = stepper.step(Residual(C), _SHIFT, Rule(fallen), limited)
        budget.check()
        if step.cut_short.any():
            raise RouteFailed
        return step.delta

    return DependentBasis(vectors, solve)


def projection_error(projector: Projector, start: ndarray, budget: Budget) -> float:
    """The share of a projected vector that projecting it again removes, with a margin."""
    once = projector.removed_from(start, budget)
    return 4 * blocks.norm(once - projector.removed_from(once, budget)) / blocks.norm(once) + 2 * EPS


def redundant_constraints(matrix: Matrix, budget: Budget) -> Matrix | None:
    """Null vectors among a saddle point's multipliers, where a constraint repeats or sums a few others."""
    places = np.flatnonzero(matrix.multipliers)
    if not places.size or matrix.dtype.kind == "c":
        return None
    search = ShortNullVectors(normal_matrix(as_matrix(matrix.adjoint.csr[places]).adjoint))
    if not search.are_many:
        return None
    return as_matrix(sp.eye_array(matrix.shape[1], format="csc")[:, places] @ search.found(budget).csr)
