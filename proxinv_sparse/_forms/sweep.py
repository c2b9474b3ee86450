"""Guesses for one column of data at many dampings, from work that they share.

Where CG would take the steps and the penalty is the identity, one bidiagonalisation serves them all.
Otherwise each guess is the best combination of the answers so far, as in the search for a damping.
"""

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.operator import Operator
from .._krylov.bidiagonal import Bidiagonalisation
from .._runtime.budget import Budget
from .damping_model import Projected

# A guess is made this much better than the answer is wanted, so that its solve has only to confirm it.
_BETTER = 0.1


class Guesses:
    """For min ‖A x - b‖² + damp²‖L x‖², where b has the shape of one column."""

    def __init__(self, A: Operator, L: Operator, b: ndarray, krylov_bytes: float) -> None:
        """With no `krylov_bytes` to spend, there is no bidiagonalisation."""
        self._size = blocks.norm(b) or 1.0
        self._combinations = Projected(A, L, b[:, 0] / self._size)
        self._krylov = Bidiagonalisation(A, b / self._size, krylov_bytes) if krylov_bytes else None

    def at(self, damp: float, rtol: float, budget: Budget) -> tuple[ndarray, bool]:
        """The guess, and whether it is within rtol."""
        while (krylov := self._krylov) is not None and damp:
            length, error = krylov.length_and_error(damp**2)
            if error <= _BETTER * rtol * length:
                return self._size * krylov.solution(damp**2)[:, 0], True
            if error == np.inf or not krylov.grow(budget):
                self._combinations.add(krylov.solution(damp**2)[:, 0], damp)
                self._krylov = None
        return self._size * self._combinations.solution(damp), False

    def learn(self, x: ndarray, damp: float) -> None:
        if self._krylov is None and damp:
            self._combinations.add(x / self._size, damp)
