"""The cycle for an unsymmetric matrix: a coarse correction, and then one step with an incomplete factor.

An incomplete factor follows the wind, where Gauss-Seidel does not.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from ..._algebra.matrix import Matrix, as_matrix, without_zeros
from ..._runtime.budget import Budget
from ..._runtime.lazy import lazy
from ..incomplete import IncompleteFactor

# A coarse row has cancelled if it is under this share of the fine diagonal entries that it sums.
_CANCELLED = 1e-12


class Coarsening(NamedTuple):
    """The step from one level to the next."""

    restriction: Matrix
    prolongation: Matrix
    coarse: Matrix

    @classmethod
    def of(cls, A: Matrix, R: sp.csr_array, P: sp.csr_array, coarse: sp.csr_array) -> "Coarsening":
        return cls(as_matrix(R), as_matrix(P), tied_down(coarse, A, R, P))


def tied_down(coarse: sp.csr_array, A: Matrix, R: sp.csr_array, P: sp.csr_array) -> Matrix:
    """R A P, with a diagonal entry for each row that has cancelled, whose rounding a cycle would magnify."""
    sizes = abs(R.multiply(P.T)) @ abs(A.diagonal)
    is_null = abs(coarse).max(axis=1).toarray() <= _CANCELLED * sizes
    ties = np.copysign(is_null * without_zeros(sizes), A.diagonal.real.sum())
    return as_matrix(coarse + sp.diags_array(ties))


@dataclass(frozen=True)
class Sawtooth:
    """An approximate inverse of A. It keeps no work blocks, so threads may share it."""

    A: Matrix
    smoother: IncompleteFactor
    #: The restriction, the cycle of the next level, and the prolongation.
    below: "tuple[Matrix, Sawtooth, Matrix] | None"
    smooths_first: bool = False

    @classmethod
    def of(cls, A: Matrix, steps: Sequence[Coarsening], budget: Budget) -> "Sawtooth":
        smoother = IncompleteFactor.of(A, budget)
        if not steps:
            return cls(A, smoother, None)
        R, P, coarse = steps[0]
        return cls(A, smoother, (R, cls.of(coarse, steps[1:], budget), P))

    @lazy
    def adjoint(self) -> "Sawtooth":
        if self.below is None:
            return Sawtooth(self.A.adjoint, self.smoother.adjoint(), None)
        R, coarse, P = self.below
        below = P.adjoint, coarse.adjoint, R.adjoint
        return Sawtooth(self.A.adjoint, self.smoother.adjoint(), below, not self.smooths_first)

    def __call__(self, B: ndarray, out: ndarray) -> None:
        if self.below is None:
            self.smoother(B, out)
            return
        first, second = (
            (self.smoother, self._correct) if self.smooths_first else (self._correct, self.smoother)
        )
        first(B, X := np.empty_like(B))
        second(self.A.residual(B, X), out)
        out += X

    def _correct(self, B: ndarray, out: ndarray) -> None:
        assert self.below is not None
        R, coarse, P = self.below
        coarse(restricted := R.apply(B), correction := np.empty_like(restricted))
        P.apply(correction, out)
