"""The diagonal."""

from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from .._algebra.matrix import without_zeros
from .._runtime.budget import Budget
from .preconditioner import Preconditioner, Prepared, Work

#: What a well-conditioned matrix takes. A trial finds out whether this one is.
FEWEST_ITERATIONS = 40
#: A diagonal that varies by less than this is not worth scaling by.
UNEVEN = 10


class Jacobi(Preconditioner):
    inner, words = "cg", "the diagonal"
    needs_couplings = False

    def works(self, budget: Budget) -> Iterator[Work]:
        yield Work(0.0, 0.0, max(FEWEST_ITERATIONS, self._crossings()))

    def _crossings(self) -> float:
        """On a Laplacian, information crosses one edge of the graph in each iteration."""
        A = self.A
        held = A.csr.data.sum().real / np.sum(A.diagonal.real)
        if held > 0.05:
            return 0.0
        # It spreads more thinly along a wide stencil, and the slowest wave of a free body is twice as long.
        stencil = min(max(A.csr.nnz / A.shape[0] / 4, 1.5), 6)
        return A.walk.depth * stencil * (2 if held < 1e-8 else 1)

    def build(self, shift: float, budget: Budget) -> Prepared | None:
        diagonal = without_zeros(self.A.diagonal.real) + shift
        return scaling_by(diagonal) if diagonal.max() > UNEVEN * diagonal.min() else None


def scaling_by(diagonal: ndarray) -> Prepared:
    inverse = 1 / without_zeros(diagonal)[:, None]

    def apply(G: ndarray, out: ndarray) -> None:
        np.multiply(G, inverse, out=out)

    return Prepared(lambda shift, budget: apply, is_diagonal=True)
