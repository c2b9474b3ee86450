"""A root S of the weights, with SᴴS = W. For correlated data it is a sparse Cholesky factor."""

from dataclasses import dataclass, replace
from itertools import islice
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy import ndarray
from scipy.sparse.linalg import splu

from .._algebra import blocks
from .._algebra.blocks import EPS
from .._algebra.gram import Gram
from .._algebra.margins import POWER_MARGIN, PRODUCT_MARGIN
from .._algebra.matrix import Matrix, as_matrix, nearest_powers_of_two, with_narrow_indices
from .._algebra.operator import Operator
from .._algebra.power import power_iteration
from .._algebra.space import LOCAL
from .._algebra.status import NotSemidefinite
from .rows import product, row_scaled

#: A rounded root, counted twice, and three products change a weight by less than this share.
WEIGHT_ROUNDING = 3 * EPS
_POWER_ROUNDS = 4


class Whitening:
    """U with UᴴU = W but for rounding, for a Hermitian W with a diagonal near 1. Raises `NotSemidefinite`."""

    def __init__(self, W: Matrix) -> None:
        try:
            lu = splu(
                with_narrow_indices(W.csr.tocsc()),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise (NotSemidefinite if "singular" in str(error) else MemoryError(str(error))) from None
        upper = lu.U
        pivots = upper.diagonal().real
        if not (np.array_equal(lu.perm_r, lu.perm_c) and pivots.min() > 0):
            raise NotSemidefinite
        # Its rows go back to the places of their data, so that a row without weight stays where it was.
        self.U = as_matrix(sp.csr_array(sp.diags_array(pivots**-0.5) @ upper)[lu.perm_c][:, lu.perm_c])
        self._W, self._lu, self.size = W, lu, W.shape[0]
        growths = power_iteration([self.defect], W.random(1, "whitening"), LOCAL)
        #: The norm of `defect`.
        self.error = POWER_MARGIN * float(np.nan_to_num(next(islice(growths, _POWER_ROUNDS, None))[0]))
        if not self.error < 1:
            raise NotSemidefinite

    def _solve(self, B: ndarray) -> ndarray:
        return np.ascontiguousarray(self._lu.solve(blocks.seen_by(self._W.dtype, B))).view(B.dtype)

    def defect(self, R: ndarray) -> ndarray:
        """U⁻ᴴ(W - UᴴU)U⁻¹ R, which is what the rounding of the factor does to a whitened residual."""
        X = self._solve(self.U.adjoint.apply(R))
        image = self._W.precise_product(X)
        missed = Gram(self.U).residual(image, X, precise=True) - self._W.residual(image, X, precise=True)
        return self.U.apply(self._solve(missed))


@dataclass(frozen=True)
class Roots:
    """S = U diag(scales), where U mixes only the first rows. Any others belong to a penalty."""

    scales: ndarray
    whitening: Whitening | None = None

    @classmethod
    def of(cls, weights: ndarray | sp.csr_array) -> Self:
        """Raises `NotSemidefinite`."""
        if isinstance(weights, ndarray):
            return cls(np.sqrt(weights))
        diagonal = weights.diagonal().real
        scales = nearest_powers_of_two(np.sqrt(np.where(diagonal > 0, diagonal, 1.0)))
        even = as_matrix(weights).rescaled(1 / scales, 1 / scales).csr + sp.diags_array(1.0 * (diagonal == 0))
        return cls(scales * (diagonal > 0), Whitening(as_matrix(even)))

    @property
    def error(self) -> float:
        """How far SᴴS may be from W, relative to W."""
        return WEIGHT_ROUNDING + (self.whitening.error if self.whitening else 0.0)

    @property
    def rounds(self) -> bool:
        """Whether a product with S does."""
        return self.whitening is not None or bool((np.frexp(self.scales)[0] > 0.5).any())

    def over_power_of_two(self, exponent: int) -> Self:
        return replace(self, scales=np.ldexp(self.scales, -exponent))

    def followed_by(self, scales: ndarray) -> Self:
        return replace(self, scales=np.concatenate([self.scales, scales]))

    def _mixed(self, X: ndarray, adjoint: bool) -> ndarray:
        if self.whitening is None:
            return X
        top, rest = np.split(
            X.astype(np.result_type(X, self.whitening.U.dtype), order="C"), [self.whitening.size]
        )
        return np.vstack([self.whitening.U.oriented(adjoint).precise_product(top), rest])

    def apply(self, X: ndarray) -> ndarray:
        """S X. The rows of a penalty may be left out."""
        return self._mixed(self.scales[: len(X), None] * X, adjoint=False)

    def apply_adjoint(self, Y: ndarray) -> ndarray:
        return self.scales[: len(Y), None] * self._mixed(Y, adjoint=True)

    def defect(self, R: ndarray) -> ndarray | float:
        """A sample of what the rounding of a Cholesky factor does to a whitened residual."""
        if self.whitening is None:
            return 0.0
        top, rest = np.split(R, [self.whitening.size])
        return PRODUCT_MARGIN * np.vstack([self.whitening.defect(top), 0 * rest])

    def _mixing(self) -> Matrix:
        assert self.whitening is not None
        rest = sp.eye_array(self.scales.size - self.whitening.size)
        return as_matrix(sp.block_diag([self.whitening.U.csr, rest]))

    @property
    def gain(self) -> float:
        """At least the norm of |U|."""
        return self.whitening.U.rounding / EPS if self.whitening else 1.0

    @property
    def csr(self) -> sp.csr_array:
        diagonal = sp.diags_array(self.scales, format="csr")
        return self._mixing().csr @ diagonal if self.whitening else diagonal

    def times(self, operator: Operator) -> Operator:
        """S M"""
        scaled = row_scaled(operator, self.scales)
        return product(self._mixing(), scaled) if self.whitening else scaled
