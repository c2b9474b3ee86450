"""Gaussian elimination on a few vectors whose rows are spread over the ranks."""

import numpy as np
from numpy import ndarray

from ..space import Space
from ..status import Unresolved


def echelon_form(X: ndarray, space: Space) -> ndarray:
    """The L of X = L U, with partial pivoting. Each pivot's row is sent to all ranks."""
    L = X.copy()
    for j in range(L.shape[1]):
        own = L[np.argmax(abs(L[:, j])), j:] if len(L) else np.zeros(1)
        row = max(space.gathered(own), key=lambda one: abs(one[0]))
        if not row[0]:
            raise Unresolved
        L[:, j] /= row[0]
        L[:, j + 1 :] -= np.outer(L[:, j], row[1:])
    return L
