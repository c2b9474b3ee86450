"""Block-diagonal preconditioners for a Hermitian saddle point [[K, Bᴴ], [B, -C]], in any ordering.

The blocks approximate K and the Schur complement S = C + B K⁻¹Bᴴ (Murphy, Golub and Wathen).

    K is like a mass matrix, as in mixed Darcy flow     its diagonal D, and multigrid on C + B D⁻¹Bᴴ
    B reaches most unknowns, as in Stokes flow          multigrid on K, and the diagonal W of that
    B ties a few, and K may be singular                 multigrid on K + BᴴW⁻¹B, and W
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._algebra.matrix import Matrix, as_matrix, without_zeros
from .._algebra.status import NotSemidefinite
from .._runtime.budget import Budget
from .._runtime.lazy import lazy
from .amg import Multigrid
from .jacobi import scaling_by
from .normal import normal_matrix
from .preconditioner import Application, Preconditioner, Prepared, Work, product_seconds

_ITERATIONS, _PRODUCTS_IN_A_CYCLE = 90, 1.5
# Lanczos steps that bring the least Ritz value of a scaled stiffness under this, and leave a mass's above it.
_LANCZOS_STEPS, _MASS_LIKE = 12, 0.12
#: Constraints that reach a smaller share of the unknowns are ties.
MOST_UNKNOWNS = 0.75
_MOST_MULTIPLIERS = 2 / 3


def dual_unknowns(matrix: Matrix) -> ndarray | None:
    """Those of the second block: all whose diagonal is zero, or has the rarer sign."""
    diagonal = matrix.diagonal.real
    positive, negative = diagonal > 0, diagonal < 0
    count = matrix.space.count
    dual = ~(positive if count(positive) >= count(negative) else negative)
    return dual if matrix.is_hermitian and count(~dual) and count(matrix.row_sizes[dual]) else None


class SaddleBlocks(Preconditioner):
    inner, words = "amg", "multigrid on the blocks of a saddle point"

    @classmethod
    def suits(cls, matrix: Matrix) -> bool:
        """With more constraints than unknowns, the first block says little of the matrix."""
        return dual_unknowns(matrix) is not None and bool(matrix.multipliers.mean() <= _MOST_MULTIPLIERS)

    def works(self, budget: Budget) -> Iterator[Work]:
        yield Work(
            5e-3 + 1.5e-7 * self.A.csr.nnz, _PRODUCTS_IN_A_CYCLE * product_seconds(self.A), _ITERATIONS
        )

    @lazy
    def _places(self) -> tuple[ndarray, ndarray]:
        dual = dual_unknowns(self.A)
        assert dual is not None
        return np.flatnonzero(~dual), np.flatnonzero(dual)

    def build(self, shift: float, budget: Budget) -> Prepared:
        primal, dual = self._places
        sign = float(np.sign(self.A.diagonal[primal[0]].real))
        K, rows = as_matrix(sign * self.A.csr[primal][:, primal]), self.A.csr[dual]
        B, C = rows[:, primal], -sign * rows[:, dual]
        if K.semidefinite_diagonal is None:
            raise NotSemidefinite
        weighted = as_matrix(B @ sp.diags_array(K.semidefinite_diagonal**-0.5))
        schur_diagonal = without_zeros((abs(weighted.csr) ** 2).sum(axis=1) + C.diagonal().real)
        if is_mass_like(K):
            schur = as_matrix(normal_matrix(weighted.adjoint).csr + C)
            parts = scaling_by(K.semidefinite_diagonal), Multigrid(schur).build(0.0, budget)
        else:
            if np.unique(B.indices).size < MOST_UNKNOWNS * primal.size:
                ties = as_matrix(sp.diags_array(schur_diagonal**-0.5) @ B)
                K = as_matrix(K.csr + normal_matrix(ties).csr)
            near_null = (
                None if self.near_null_space is None else _nonzero_columns(self.near_null_space[primal])
            )
            parts = Multigrid(K, near_null).build(0.0, budget), scaling_by(schur_diagonal)
        return Prepared(
            lambda shift, budget: _on_blocks(
                [part.application(shift, budget) for part in parts], (primal, dual)
            )
        )


def _nonzero_columns(vectors: ndarray) -> ndarray | None:
    return np.ascontiguousarray(vectors[:, vectors.any(axis=0)]) if vectors.any() else None


def _on_blocks(applications: list[Application], places: tuple[ndarray, ndarray]) -> Application:
    # A block in one piece is a view, and need not be gathered.
    spans = [slice(at[0], at[-1] + 1) if at[-1] - at[0] == at.size - 1 else None for at in places]

    def apply(G: ndarray, out: ndarray) -> None:
        for application, at, span in zip(applications, places, spans, strict=True):
            if span is not None:
                application(G[span], out[span])
            else:
                application(G.take(at, axis=0), part := np.empty((at.size, G.shape[1]), G.dtype))
                out[at] = part

    return apply


def is_mass_like(K: Matrix) -> bool:
    scales = K.diagonal.real[:, None] ** -0.5
    basis = [(start := K.random(1, "mass")) / K.space.norm(start)]
    previous, beta, tridiagonal = 0 * start, 0.0, np.zeros((_LANCZOS_STEPS + 1,) * 2)
    for k in range(_LANCZOS_STEPS):
        image = scales * K.apply(scales * basis[-1]) - beta * previous
        tridiagonal[k, k] = alpha = K.space.dots(basis[-1], image)[0]
        image -= alpha * basis[-1]
        tridiagonal[k + 1, k] = beta = K.space.norm(image)
        if beta < 1e-8:
            break
        previous, basis = basis[-1], [image / beta]
    return bool(np.linalg.eigvalsh(tridiagonal[: k + 1, : k + 1])[0] > _MASS_LIKE)
