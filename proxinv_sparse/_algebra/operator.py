"""What the solver needs from M: products with blocks, and a few sizes."""

import math
import weakref
from abc import ABC, abstractmethod
from itertools import islice
from typing import Any, Self

import numpy as np
from numpy import ndarray

from .._runtime.lazy import lazy
from . import blocks
from .power import power_iteration
from .space import LOCAL, Space

# Bounds on the norm that are this close need no power iteration.
_CLOSE_BOUNDS = 6


class Operator(ABC):
    shape: tuple[int, int]
    dtype: np.dtype
    space: Space = LOCAL

    @abstractmethod
    def apply(self, X: ndarray, out: ndarray | None = None) -> ndarray:
        """M X, written to `out` if that is given."""

    @abstractmethod
    def _new_adjoint(self) -> Self:
        """Mᴴ, or this very object if it is exactly Hermitian."""

    @property
    def adjoint(self) -> Self:
        """The way back is a weak reference, since a cycle would keep both until the collector next runs."""
        known = self.__dict__.get("_adjoint") or self.__dict__.get("_adjoint_of", lambda: None)()
        if known is None:
            known = self._new_adjoint()
            known.__dict__["_adjoint_of"] = weakref.ref(self)
            if known is not self:
                known = self.__dict__.setdefault("_adjoint", known)
        return known

    @property
    def held_shape(self) -> tuple[int, int]:
        """The heights of the blocks that it gives and takes in this process."""
        return self.space.held(self.shape[0]), self.space.held(self.shape[1])

    def oriented(self, adjoint: bool) -> Self:
        return self.adjoint if adjoint else self

    @property
    @abstractmethod
    def rounding(self) -> float:
        """The size of the rounding error in M x, for ‖x‖ = 1."""

    @property
    @abstractmethod
    def norm(self) -> float:
        """‖M‖₂, to within a small factor."""

    @property
    def semidefinite_diagonal(self) -> ndarray | None:
        """The diagonal, or a stand-in for it, if M may be Hermitian positive semidefinite."""
        return None

    @lazy
    def row_sizes(self) -> ndarray:
        """The norm of each row, roughly."""
        return abs(self.apply(self.random(2, "row sizes"))).max(axis=1)

    def magnitudes(self, X: ndarray) -> ndarray:
        """|M||X|, where the entries are known."""
        raise NotImplementedError

    def damped(self, damp: float) -> "Operator":
        """M with damp * I stacked below it."""
        raise NotImplementedError

    @property
    def entries(self) -> Any:
        """This very operator if it is a `Matrix`, and otherwise None."""
        return None

    @property
    def by_rows(self) -> Any:
        """This very operator if each process has the entries of its rows, and otherwise None."""
        return self.entries

    def reached(self, x: ndarray) -> ndarray:
        """The entries of a vector x that the rows held here reach, as their columns are numbered."""
        return x

    @property
    def pieces(self) -> ndarray:
        """A label for each unknown. Where two differ, no row joins them. The converse is not promised."""
        return np.zeros(self.held_shape[1], np.int32)

    @property
    def diagonal(self) -> ndarray:
        """Zeros if it is not known."""
        return np.zeros(min(self.held_shape))

    @property
    def is_hermitian(self) -> bool:
        """To within rounding."""
        return self.adjoint is self

    @property
    def is_symmetric(self) -> bool:
        return self.is_hermitian and self.dtype.kind != "c"

    #: Whether `residual` can sum in extended precision.
    compensates = False
    #: It takes complex vectors, but M(ix) is not iMx.
    is_only_real_linear = False
    #: Otherwise a product with the adjoint raises `NoAdjoint`.
    has_adjoint = True

    def apply_add(self, X: ndarray, a: float, B: ndarray, b: float, out: ndarray | None = None) -> ndarray:
        """a M X + b B"""
        return np.add(a * self.apply(X), b * B, out=out)

    def apply_shifted(self, X: ndarray, shift: float, out: ndarray) -> ndarray:
        """out = (M + shift I) X. Returns each column's inner product with `out`."""
        blocks.add_multiples(self.apply(X, out), np.full(X.shape[1], shift), X)
        return self.space.dots(X, out)

    def residual(self, D: ndarray, X: ndarray, precise: bool = False) -> ndarray:
        """D - M X"""
        return self.apply_add(X, -1.0, D, 1.0)

    def precise_product(self, X: ndarray) -> ndarray:
        return self.residual(np.zeros((self.held_shape[0], X.shape[1]), X.dtype), -X, precise=True)

    def norm_between(self, lower: float, upper: float) -> float:
        """‖M‖₂ to within a small factor, given these bounds."""
        close = upper <= _CLOSE_BOUNDS * lower
        return (lower * upper) ** 0.5 if close else max(lower, self.power_norm(rounds=4))

    def power_norm(self, rounds: int, settled: float = 0.0) -> float:
        """‖M‖₂ from below, by power iteration on MᴴM."""
        start, estimate = self.random(1, "norm"), 0.0
        growths = power_iteration((self.apply, self.oriented(self.has_adjoint).apply), start, self.space)
        for growth in islice(growths, 1, 2 * rounds, 2):
            previous, estimate = estimate, float(growth[0])
            if math.isclose(previous, estimate, rel_tol=settled):
                break
        return estimate

    def random(self, width: int, stream: str) -> ndarray:
        """Standard normal vectors that M can be applied to."""
        return self.space.random(self.shape[1], width, self.dtype, stream)
