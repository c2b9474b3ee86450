"""Inner products, random vectors and shared decisions: all that a Krylov route needs of whole vectors."""

from typing import TypeVar

import numpy as np
from numpy import ndarray

from .._kernels import combinations
from . import blocks

T = TypeVar("T")


class Space:
    """Vectors that one process holds whole. A distributed space overrides the methods down to `svd`.

    There each process holds some rows of every block, perhaps none. All must make the same calls in the same
    order, so nothing may be decided from the rows held here, nor from how many they are.
    """

    is_distributed = False

    def held(self, size: int) -> int:
        """How many rows of a vector of this size are held here."""
        return size

    def places(self, size: int) -> ndarray:
        """Which they are."""
        return np.arange(size)

    def total(self, sums: ndarray) -> ndarray:
        """The sums over all rows, given those over the rows held here."""
        return sums

    def greatest(self, values: ndarray) -> ndarray:
        """Likewise for maxima."""
        return values

    def gathered(self, item: T) -> list[T]:
        """What each process gives, which must be small."""
        return [item]

    def norms(self, X: ndarray) -> ndarray:
        return blocks.norms(X)

    def random(self, size: int, width: int, dtype: np.dtype, stream: int | str) -> ndarray:
        """Standard normal columns, the same on every call with the same `stream`."""
        return blocks.random_block(size, width, dtype, stream)

    def anywhere(self, flag: bool) -> bool:
        """Whether some process raised the flag. All must then act on it together."""
        return flag

    def qr(self, X: ndarray) -> tuple[ndarray, ndarray]:
        return np.linalg.qr(X)

    def svd(self, X: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """The thin one."""
        return np.linalg.svd(X, full_matrices=False)

    def peaks(self, X: ndarray) -> ndarray:
        return self.greatest(blocks.peaks(X))

    def largest(self, vector: ndarray) -> float:
        """Of its entries, and -∞ if it has none."""
        return self.greatest(np.array([vector.max() if vector.size else -np.inf]))[0]

    def least(self, vector: ndarray) -> float:
        return -self.largest(-np.array([vector.min() if vector.size else np.inf]))

    def count(self, mask: ndarray) -> int:
        return int(self.total(np.array(np.count_nonzero(mask))))

    def distinct(self, vector: ndarray) -> ndarray:
        """Its values in order, which must be few."""
        return np.unique(np.concatenate(self.gathered(np.unique(vector))))

    def dots(self, X: ndarray, Y: ndarray) -> ndarray:
        """The real part of each column's inner product."""
        return self.total(blocks.dots(X, Y))

    def products(self, X: ndarray, Y: ndarray, conjugate: bool = True) -> ndarray:
        """xᴴy for each column, or else xᵀy."""
        return self.total(combinations.products(X, Y, conjugate))

    def gram(self, X: ndarray, Y: ndarray) -> ndarray:
        """XᴴY"""
        return self.total(blocks.gram(X, Y))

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
