"""The residual and the degrees of freedom of a Tikhonov fit, for every damping at once.

In the generalised singular vectors of A and L, with values c and s, the fit at the damping λ leaves the
share λ²s² / (c² + λ²s²) of each component of the data. A large problem is first projected on a subspace.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy import ndarray

from .._algebra.blocks import EPS
from .._algebra.operator import Operator

# A direction on which both A and L are this small lies in their common null space.
_NULL = 1e-12
# What is left of a vector outside a span is rounding, below this share.
_NOTHING_NEW = 1e-12


@dataclass(frozen=True)
class Spectrum:
    squares: ndarray  #: (s / c)² of each component, which may be infinite
    masses: ndarray  #: the data's squared size in each
    rest: float  #: and outside them all

    def left(self, damps: ndarray, power: int) -> ndarray:
        """bᴴ(I - H)ᵖ b for the hat matrix H at each damping."""
        with np.errstate(divide="ignore", over="ignore"):
            shares = 1 / (1 + 1 / np.outer(damps**2, self.squares))
        return self.rest + (shares**power * self.masses).sum(axis=1)


@dataclass(frozen=True)
class Pencil:
    """The generalised singular value decomposition of two small dense matrices."""

    vectors: ndarray  #: on the side of the data
    squares: ndarray
    solutions: ndarray  #: what A maps to `vectors`

    @classmethod
    def of(cls, A: ndarray, L: ndarray, damp: float) -> Self:
        """It is most accurate near `damp`."""
        Q, sizes, rotation = np.linalg.svd(np.vstack([A, damp * L]), full_matrices=False)
        kept = sizes > _NULL * sizes.max(initial=0)
        vectors, c, turn = np.linalg.svd(Q[: len(A), kept], full_matrices=False)
        vectors, turn, c = vectors[:, c > EPS], turn[c > EPS].conj().T, c[c > EPS]
        s = np.linalg.norm(Q[len(A) :, kept] @ turn, axis=0)
        return cls(vectors, (s / (damp * c)) ** 2, (rotation[kept].conj().T / sizes[kept]) @ turn / c)

    def spectrum(self, b: ndarray, rest: float = 0.0) -> Spectrum:
        amounts = self.vectors.conj().T @ b
        outside = float(np.linalg.norm(b - self.vectors @ amounts))
        return Spectrum(self.squares, abs(amounts) ** 2, rest + outside**2)

    def solution(self, b: ndarray, damp: float) -> ndarray:
        return self.solutions @ (self.vectors.conj().T @ b / (1 + damp**2 * self.squares))


def _dot(x: ndarray, y: ndarray) -> complex:
    """Without BLAS, whose threads would be woken for each."""
    return np.einsum("i,i", x.conj(), y)


def _norm(x: ndarray) -> float:
    return float(_dot(x, x).real) ** 0.5


class _Span:
    """Orthonormal vectors, and the coordinates in them of all that were added."""

    def __init__(self, dtype: np.dtype) -> None:
        self.vectors: list[ndarray] = []
        self.coordinates = np.zeros((0, 0), dtype)

    def add(self, vector: ndarray) -> bool:
        """Whether it brought a new direction."""
        size, rest = _norm(vector), vector.copy()
        self.coordinates = np.pad(self.coordinates, (0, 1))
        for _ in range(2):
            for k, known in enumerate(self.vectors):
                self.coordinates[k, -1] += (amount := _dot(known, rest))
                rest -= amount * known
        if is_new := bool((length := _norm(rest)) > _NOTHING_NEW * size):
            self.vectors.append(rest / length)
            self.coordinates[-1, -1] = length
        else:
            self.coordinates = self.coordinates[:-1]
        return is_new


class Projected:
    """One column's problem on the span of its solutions so far. It is exact where they were."""

    def __init__(self, A: Operator, L: Operator, b: ndarray) -> None:
        self._A, self._L, self._rest, self._amounts = A, L, b.copy(), np.zeros(0, b.dtype)
        self._basis, self._images, self._penalties = (_Span(b.dtype) for _ in range(3))
        self._pencil = Pencil(np.zeros((0, 0)), np.zeros(0), np.zeros((0, 0)))
        self.spectrum = Spectrum(np.zeros(0), np.zeros(0), _norm(b) ** 2)

    def add(self, x: ndarray, damp: float) -> None:
        if not self._basis.add(x):
            return
        direction = self._basis.vectors[-1][:, None]
        self._penalties.add(self._L.apply(direction)[:, 0])
        if self._images.add(self._A.apply(direction)[:, 0]):
            self._amounts = np.append(self._amounts, _dot(self._images.vectors[-1], self._rest))
            self._rest -= self._amounts[-1] * self._images.vectors[-1]
        self._pencil = Pencil.of(self._images.coordinates, self._penalties.coordinates, damp)
        self.spectrum = self._pencil.spectrum(self._amounts, _norm(self._rest) ** 2)

    def solution(self, damp: float) -> ndarray:
        x = np.zeros(self._A.shape[1], self._rest.dtype)
        for amount, vector in zip(
            self._pencil.solution(self._amounts, damp), self._basis.vectors, strict=True
        ):
            x += amount * vector
        return x
