"""What the solver needs from M: products with blocks, and a few sizes."""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy import ndarray

from . import blocks


class Operator(ABC):
    shape: tuple[int, int]
    dtype: np.dtype

    @abstractmethod
    def apply(self, X: ndarray, out: ndarray | None = None) -> ndarray:
        """M X, written to `out` if that is given."""

    @property
    @abstractmethod
    def adjoint(self) -> "Operator": ...

    @property
    @abstractmethod
    def rounding(self) -> float:
        """The size of the rounding error in M x, for ‖x‖ = 1."""

    @property
    @abstractmethod
    def norm(self) -> float:
        """‖M‖₂, to within a small factor."""

    @property
    @abstractmethod
    def semidefinite_diagonal(self) -> ndarray | None:
        """The diagonal, or a stand-in for it, if M may be Hermitian positive semidefinite."""

    @property
    @abstractmethod
    def row_sizes(self) -> ndarray:
        """The norm of each row, roughly."""

    @abstractmethod
    def damped(self, damp: float) -> "Operator":
        """M with damp * I stacked below it."""

    #: Whether `residual` can sum in extended precision.
    compensates = False

    def apply_add(self, X: ndarray, a: float, B: ndarray, b: float, out: ndarray | None = None) -> ndarray:
        """a M X + b B"""
        return np.add(a * self.apply(X), b * B, out=out)

    def apply_shifted(self, X: ndarray, shift: float, out: ndarray) -> ndarray:
        """out = (M + shift I) X. Returns each column's inner product with `out`."""
        blocks.add_multiples(self.apply(X, out), np.full(X.shape[1], shift), X)
        return blocks.dots(X, out)

    def residual(self, D: ndarray, X: ndarray, precise: bool = False) -> ndarray:
        """D - M X"""
        return self.apply_add(X, -1.0, D, 1.0)

    def precise_product(self, X: ndarray) -> ndarray:
        return self.residual(np.zeros((self.shape[0], X.shape[1]), X.dtype), -X, precise=True)

    def power_norm(self, rounds: int, settled: float = 0.0) -> float:
        """‖M‖₂ from below, by power iteration on MᴴM."""
        vector, estimate = blocks.random_block(self.shape[1], 1, self.dtype, stream=1), 0.0
        for _ in range(rounds):
            image = self.apply(vector)
            vector = self.adjoint.apply(image)
            size = blocks.norm(vector)
            if size == 0:
                break
            previous, estimate = estimate, size / blocks.norm(image)
            if math.isclose(previous, estimate, rel_tol=settled):
                break
            vector /= size
        return estimate
