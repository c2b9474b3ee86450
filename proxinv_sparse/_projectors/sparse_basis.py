"""A null space that many sparse vectors span, such as the columns of a discrete gradient."""

from collections.abc import Callable
from dataclasses import dataclass

from numpy import ndarray

from .._algebra.matrix import Matrix
from .._runtime.budget import UNLIMITED, Budget
from .projector import Projector


@dataclass(frozen=True)
class SparseBasis(Projector):
    vectors: Matrix  #: G, whose columns need be neither orthogonal nor independent
    solve_gram: Callable[[ndarray, Budget], ndarray]  #: with GᴴG, to half the working precision or better

    def remove(self, X: ndarray, budget: Budget = UNLIMITED) -> ndarray:
        amounts = self.solve_gram(self.vectors.space.total(self.vectors.adjoint.apply(X)), budget)
        return self.vectors.apply_add(amounts, -1.0, X, 1.0, out=X)
