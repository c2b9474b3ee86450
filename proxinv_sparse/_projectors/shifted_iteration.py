"""The projection on a null space of any size that M shares with Mᴴ, from a factor of M + εI.

Q = ε(M + εI)⁻¹ keeps null vectors and shrinks all others by about ε/σ, so its powers tend to the projector.
Rounding leaves M's null eigenvalues near 1e-16 and not at 0, so one such power finds only the first few
digits of the null part. It is subtracted, and the next round finds those of what is left.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import EPS
from .._algebra.matrix import Matrix
from .._algebra.power import Map
from .._algebra.status import Unresolved
from .._runtime.budget import UNLIMITED, Budget
from .projector import Projector

_MOST_ROUNDS = 12


@dataclass(frozen=True)
class ShiftedIteration(Projector):
    matrix: Matrix
    solve: Map  #: with M + εI
    shift: float  #: ε
    power: int
    dropped: float  #: at least the eigenvalues that count as zero

    @property
    def rate(self) -> float:
        """The most that a round leaves of a null part."""
        return self.power * self.dropped / self.shift

    def rounds(self, X: ndarray, budget: Budget) -> Iterator[tuple[ndarray, ndarray]]:
        """Clear X in place. Gives the length of each part taken out, and a bound on the null part left."""
        for k in count():
            budget.check()
            Y = self.solve(X)
            if k:  # the rounding of a solve would put back a share of Q X
                Y += self.solve(self.matrix.residual(X - self.shift * Y, Y, precise=True))
            part = self.shift * Y
            noise = self.rate ** (2 if k else 1) * blocks.norms(part)
            for _ in range(self.power - 1):  # Q = I - (M + εI)⁻¹M, in which form no rounding enters the range
                part -= self.solve(self.matrix.precise_product(part))
            X -= part
            removed = blocks.norms(part)
            yield removed, self.rate * removed + noise

    def clear(self, X: ndarray, share: float, budget: Budget) -> ndarray:
        """Bring X's null part down to this share of the rest, if rounding allows. Returns a bound on it."""
        floor, previous = EPS * blocks.norms(X), np.full(X.shape[1], np.inf)
        for _, left in islice(self.rounds(X, budget), _MOST_ROUNDS):
            if ((left <= np.maximum(share * blocks.norms(X), floor)) | (left > 0.5 * previous)).all():
                return left + floor
            previous = left
        raise Unresolved

    def remove(self, X: ndarray, budget: Budget = UNLIMITED) -> ndarray:
        self.clear(X, EPS, budget)
        return X
