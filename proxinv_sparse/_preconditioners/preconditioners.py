"""Hermitian positive definite approximations to the inverse of a step's matrix."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._algebra.matrix import Matrix, as_matrix, without_zeros
from .._factors.superlu import Singular, factorize
from .._krylov.stepper import PreconditionerSource
from .._krylov.systems import Jacobi, NotSemidefinite
from .._runtime.budget import Budget
from .multigrid.hierarchy import build_hierarchy

#: Builds from a Hermitian semidefinite matrix, to which it adds the given shift.
Builder = Callable[[Matrix, float, Budget], PreconditionerSource]

# Its square must stand clear of rounding.
_NUDGE = 1e-7


def from_map(apply: Callable[[ndarray], ndarray]) -> PreconditionerSource:
    return lambda shift: lambda G, out: np.copyto(out, apply(G))


def jacobi(diagonal: ndarray) -> PreconditionerSource:
    scaling = Jacobi(without_zeros(diagonal))
    return lambda shift: scaling


def multigrid(near_null_space: ndarray | None) -> Builder:
    def build(A: Matrix, shift: float, budget: Budget) -> PreconditionerSource:
        hierarchy = build_hierarchy(_definite(A, shift, margin=1e-11), near_null_space, budget)
        return lambda _: hierarchy.cycle()

    return build


def factored(A: Matrix, shift: float, budget: Budget) -> PreconditionerSource:
    try:
        factor = factorize(_definite(A, shift, margin=1e-12).tocsc(), 0.0, budget)
    except Singular as error:
        raise NotSemidefinite from error
    if factor.has_negative_pivot:
        raise NotSemidefinite
    return from_map(factor.solve)


def nudged(square: Matrix, budget: Budget) -> PreconditionerSource:
    """For MᴴM, from the factor of a matrix that is near a singular M but regular."""
    rows, columns = square.equilibration
    near = square.rescaled(rows, columns).csr + _NUDGE * sp.eye_array(square.shape[0], format="csr")
    factor, rows, columns = factorize(near.tocsc(), None, budget), rows[:, None], columns[:, None]
    return from_map(lambda G: factor.solve(factor.solve(G, True, columns, rows), False, rows, columns))


def for_each_shift(build: Builder, A: Matrix) -> PreconditionerSource:
    """Follow a μ that the caller chose, building anew when it has changed twofold."""
    built = lru_cache(maxsize=2)(lambda octave: build(A, 2.0**octave, Budget()))
    return lambda shift: built(round(np.log2(shift)))(shift)


def _definite(A: Matrix, shift: float, margin: float) -> sp.csr_array:
    """A + shift I, with a share of the diagonal added that outweighs the rounding in a singular A."""
    diagonal = A.diagonal.real
    empty = (diagonal == 0) & (shift == 0)
    added = np.where(empty, diagonal.max(), shift + margin * diagonal)
    return as_matrix(A.csr + sp.diags_array(added, format="csr")).csr


def gram(tall: Matrix) -> Matrix:
    """MᴴM, to precondition with. A row long enough to fill it adds only to the diagonal."""
    csr, lengths = tall.csr, np.diff(tall.csr.indptr).astype(float)
    ordered = np.sort(lengths)
    affordable = ordered[np.cumsum(ordered**2) <= 1e6 + 30 * csr.nnz]
    longest = min(affordable.max(initial=0), max(200, 20 * lengths.mean()))
    if longest >= ordered[-1]:
        return as_matrix(tall.adjoint.csr @ csr)
    short = csr[lengths <= longest]
    squares = (abs(csr[lengths > longest]) ** 2).sum(axis=0)
    return as_matrix(short.conj().T @ short + sp.diags_array(squares))
