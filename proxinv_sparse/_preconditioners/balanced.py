"""Multigrid for a matrix that is unsymmetric only by the scale of its rows and by its fixed unknowns.

Finite volumes are divided by their sizes, and a Dirichlet row is often replaced while its column stays.
Then M = W⁻¹A + E, where A is symmetric and E holds those columns, and M⁻¹ = A⁻¹W(I - E D⁻¹).
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._algebra.matrix import Matrix, as_matrix
from .._algebra.normal_form import balancing_weights, sample_of
from .._algebra.status import TOO_SLOW, NotSemidefinite, RouteFailed
from .._runtime.budget import Budget
from .._runtime.lazy import lazy
from .._runtime.once import Once
from .amg import Multigrid
from .preconditioner import UNSUITED, Application, Preconditioner, Prepared, Work

# Weights that spread further are those of a strong wind, whose residuals they would drown.
_MOST_SPREAD = 1e12
_SECONDS_PER_ENTRY = 4e-8


class _Parts(NamedTuple):
    multigrid: Multigrid  #: of A
    weights: ndarray  #: W, with the sign of M's diagonal
    lift: Matrix  #: E D⁻¹


class BalancedMultigrid(Preconditioner):
    inner, words = "amg", "multigrid on the balanced matrix"

    def __init__(self, A: Matrix, near_null_space: ndarray | None = None, *, columns: int = 1) -> None:
        super().__init__(A, near_null_space, columns=columns)
        self._once = Once()

    @classmethod
    def suits(cls, matrix: Matrix) -> bool:
        return matrix.dtype.kind != "c" and not matrix.is_hermitian and bool(matrix.diagonal.all())

    @lazy
    def _parts(self) -> _Parts | None:
        sample = sample_of(self.A.csr)
        if (sample is not None and not _split(sample)) or not (found := _split(self.A.csr)):
            return None
        return _Parts(Multigrid(found[0], self.near_null_space), *found[1:])

    def works(self, budget: Budget) -> Iterator[Work]:
        """An iteration of BiCGStab is two of CG."""
        balancing = _SECONDS_PER_ENTRY * self.A.csr.nnz
        yield Work(balancing, 0.0, 10, is_final=False)
        if self._parts is None:
            yield UNSUITED
            return
        for work in self._parts.multigrid.works(budget):
            yield replace(work, iterations=work.iterations / 2)

    def _cycle(self, budget: Budget) -> tuple[Prepared, ndarray, Matrix]:
        if (parts := self._parts) is None:
            raise RouteFailed(TOO_SLOW)
        try:
            return self._once(None, lambda: parts.multigrid.build(0.0, budget), budget), *parts[1:]
        except NotSemidefinite:  # which says nothing against M
            raise RouteFailed(TOO_SLOW) from None

    def build(self, shift: float, budget: Budget) -> Prepared:
        prepared, weights, lift = self._cycle(budget)

        def application(shift: float, budget: Budget) -> Application:
            cycle = prepared.application(shift, budget)
            return lambda R, out: cycle(
                weights * (lift.apply_add(R, -1.0, R, 1.0) if lift.csr.nnz else R), out
            )

        return Prepared(application)

    def build_adjoint(self, forward: Prepared, budget: Budget) -> Prepared:
        prepared, weights, lift = self._cycle(budget)

        def application(shift: float, budget: Budget) -> Application:
            cycle = prepared.application(shift, budget)

            def apply(R: ndarray, out: ndarray) -> None:
                cycle(R, out)
                out *= weights
                out -= lift.adjoint.apply(out)

            return apply

        return Prepared(application)


def _split(M: sp.csr_array) -> tuple[Matrix, ndarray, Matrix] | None:
    """A, W and E D⁻¹, if M is of this kind. A block on its diagonal then is too."""
    sizes, signs = abs(M.diagonal()), sp.diags_array(np.sign(M.diagonal()))
    core, lift = sp.csr_array(signs @ M), sp.csr_array(M.shape)  # the product stores no zeros
    if (is_fixed := np.diff(core.indptr) == 1).any():
        lift = M @ sp.diags_array(is_fixed / M.diagonal())
        lift = lift - sp.diags_array(lift.diagonal())
        core = core @ sp.diags_array(1.0 * ~is_fixed) + sp.diags_array(is_fixed * sizes)
    if (weights := balancing_weights(core, sizes, _MOST_SPREAD)) is None:
        return None
    weighted = sp.diags_array(weights) @ core
    A = as_matrix((weighted + weighted.T) / 2)
    return None if A.semidefinite_diagonal is None else (A, signs @ weights[:, None], as_matrix(lift))
