"""The projection on the singular values below λ, from the augmented factor's filter φ.

It is (1 + sign(2φ - 1)) / 2, and sign(t) = t / √(1 - u) with u = 1 - t² = 4φ(1 - φ). The Taylor series in u
converges at a rate set by the singular value nearest to λ.
"""

from dataclasses import dataclass

from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import EPS
from .._algebra.status import Unresolved
from .._factors.augmented import Augmented, Side
from .._runtime.budget import UNLIMITED, Budget
from .projector import Projector


@dataclass(frozen=True)
class SignSeries(Projector):
    augmented: Augmented
    side: Side
    most_terms: int

    def remove(self, X: ndarray, budget: Budget = UNLIMITED) -> ndarray:
        X -= self.null_part(X, budget)[0]
        return X

    def null_part(
        self, Z: ndarray, budget: Budget, filtered: ndarray | None = None
    ) -> tuple[ndarray, ndarray, int]:
        """Z's part below λ, with ‖uʲ(2φ - 1)Z‖ and j for the last term. `filtered` is φ Z, if at hand."""
        tolerance = EPS * blocks.norms(Z)

        def phi(X: ndarray) -> ndarray:
            return self.augmented.filtered(X, self.side, tolerance, budget)

        part = phi(Z) if filtered is None else filtered.copy()
        term, coefficient = 2 * part - Z, 0.5
        for j in range(1, self.most_terms + 1):
            once = phi(term)
            term = 4 * (once - phi(once))
            coefficient *= 1 - 0.5 / j
            part += coefficient * term
            size = blocks.norms(term)
            if (size <= 4 * tolerance).all():
                return part, size, j
        raise Unresolved
