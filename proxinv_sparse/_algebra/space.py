"""Inner products, random vectors and shared decisions: all that a Krylov route needs of whole vectors."""

import numpy as np
from numpy import ndarray

from .._kernels import combinations
from . import blocks


class Space:
    """Vectors that one process holds whole. A distributed space overrides the first five methods."""

    def total(self, sums: ndarray) -> ndarray:
        """The sums over all rows, given those over the rows held here."""
        return sums

    def norms(self, X: ndarray) -> ndarray:
        return blocks.norms(X)

    def peaks(self, X: ndarray) -> ndarray:
        return blocks.peaks(X)

    def random(self, size: int, width: int, dtype: np.dtype, stream: str) -> ndarray:
        """Standard normal columns, the same on every call with the same `stream`."""
        return blocks.random_block(size, width, dtype, stream)

    def anywhere(self, flag: bool) -> bool:
        """Whether some process raised the flag. All must then act on it together."""
        return flag

    def dots(self, X: ndarray, Y: ndarray) -> ndarray:
        """The real part of each column's inner product."""
        return self.total(blocks.dots(X, Y))

    def products(self, X: ndarray, Y: ndarray, conjugate: bool = True) -> ndarray:
        """xᴴy for each column, or else xᵀy."""
        return self.total(combinations.products(X, Y, conjugate))

    def gram(self, X: ndarray, Y: ndarray) -> ndarray:
        """XᴴY"""
        return self.total(X.conj().T @ Y)

    def norm(self, X: ndarray) -> float:
        """The largest column norm."""
        return float(self.norms(X).max())

    def spectral_norm(self, X: ndarray) -> float:
        if X.shape[1] == 1:
            return self.norm(X)
        scale = self.peaks(X).max()
        X = X / scale if scale else X
        return float(scale * np.linalg.eigvalsh(self.gram(X, X))[-1] ** 0.5)

    def add_multiples(self, Y: ndarray, factors: ndarray, X: ndarray, sign: float = 1.0) -> ndarray:
        """Y += sign * factors * X in place. Returns the new squared norms."""
        return self.total(blocks.add_multiples(Y, factors, X, sign))

    def scale_and_add(self, Y: ndarray, factors: ndarray, X: ndarray) -> ndarray:
        """Y = factors * Y + X in place. Returns the new squared norms."""
        return self.total(blocks.scale_and_add(Y, factors, X))


LOCAL = Space()
