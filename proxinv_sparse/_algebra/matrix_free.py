"""An operator known only through its products."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy import ndarray

from .._runtime.lazy import lazy
from . import blocks
from .operator import Operator
from .space import LOCAL, Space

#: Takes a block and returns a new block that nobody else holds.
Product = Callable[[ndarray], ndarray]

# By about this much two rounds of power iteration fall short of the norm.
_POWER_SHORTFALL = 1.2


@dataclass(frozen=True)
class Traits:
    """What the input checks learnt about an operator."""

    relative_rounding: float = blocks.EPS
    may_be_semidefinite: bool = False
    is_hermitian: bool = False
    takes_blocks: bool = False  #: it offers a `matmat` of its own
    is_only_real_linear: bool = False
    has_adjoint: bool = True


class MatrixFree(Operator):
    def __init__(
        self,
        shape: tuple[int, int],
        dtype: np.dtype,
        forward: Product,
        backward: Product,
        traits: Traits,
        space: Space = LOCAL,
    ) -> None:
        self.shape, self.dtype, self.traits, self.space = shape, dtype, traits, space
        self._forward, self._backward = forward, backward
        self.is_only_real_linear = traits.is_only_real_linear
        self.has_adjoint = traits.has_adjoint or shape[0] != shape[1]

    def apply(self, X: ndarray, out: ndarray | None = None) -> ndarray:
        image = self._forward(blocks.seen_by(self.dtype, X)).view(X.dtype)
        if out is None:
            return image
        out[:] = image
        return out

    def _new_adjoint(self) -> Self:
        if self._backward is self._forward:
            return self
        return type(self)(
            self.shape[::-1], self.dtype, self._backward, self._forward, self.traits, self.space
        )

    @property
    def is_hermitian(self) -> bool:
        return self.traits.is_hermitian

    @lazy
    def norm(self) -> float:
        return self.adjoint.__dict__.get("norm") or _POWER_SHORTFALL * self.power_norm(rounds=2)

    @property
    def rounding(self) -> float:
        return self.traits.relative_rounding * self.norm

    @lazy
    def semidefinite_diagonal(self) -> ndarray | None:
        return np.full(self.held_shape[0], self.norm) if self.traits.may_be_semidefinite else None

    def damped(self, damp: float) -> "MatrixFree":
        height, width = self.held_shape[0], self.shape[1]
        return MatrixFree(
            (self.shape[0] + width, width),
            self.dtype,
            lambda X: np.vstack([self._forward(X), damp * X]),
            lambda Y: self._backward(Y[:height]) + damp * Y[height:],
            replace(self.traits, may_be_semidefinite=False, is_hermitian=False),
            self.space,
        )
