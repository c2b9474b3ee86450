"""What a projector offers."""

from abc import ABC, abstractmethod

import numpy as np
from numpy import ndarray

from .._runtime.budget import UNLIMITED, Budget


class Projector(ABC):
    """Orthogonal, onto the complement of a null space. It is false if that space is empty."""

    size: int | None = None  #: the dimension of the null space, if it is known

    @abstractmethod
    def remove(self, X: ndarray, budget: Budget = UNLIMITED) -> ndarray:
        """Take the null space out of the block X, in place."""

    def removed_from(self, X: ndarray, budget: Budget = UNLIMITED) -> ndarray:
        """A copy of X without the null space. The second pass takes out what rounding left."""
        return self.remove(self.remove(np.array(X, order="C"), budget), budget)

    def __bool__(self) -> bool:
        return self.size != 0


class Orthogonal(Projector):
    """Several null spaces that are orthogonal to one another."""

    def __init__(self, *parts: Projector) -> None:
        self._parts = parts

    def remove(self, X: ndarray, budget: Budget = UNLIMITED) -> ndarray:
        for part in self._parts:
            X[:] = part.removed_from(X, budget)
        return X
