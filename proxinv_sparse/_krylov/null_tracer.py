"""How much of block CG's step lies in a null space that no basis holds.

No product can show it. So imaginary null components are put through the recurrence: random ones for the
rounding of each product, and one for each column's misfit, which the dropped singular values see.
"""

from itertools import count

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import EPS

_SAMPLES = 8


class NullTracer:
    """Each row stands for a null vector, and holds its components in the columns of W, P or Δ."""

    def __init__(self, noise: float, first_inverse: ndarray) -> None:
        width = first_inverse.shape[0]
        self._noise, self._draws = noise, count()
        self._carried = np.eye(_SAMPLES + width, width, -_SAMPLES)
        self._directions = self._carried[:, :0]
        self._step = np.zeros(self._carried.shape, first_inverse.dtype)

    def extend(self, inverse: ndarray, zeta: ndarray, source_norms: ndarray, recurs: bool) -> None:
        """Follow W₊ ζ = Mᴴ source, to which the old W was added if it `recurs`."""
        in_basis = (self._carried + self._rounding(self._noise * source_norms)) @ inverse
        self._carried = in_basis if recurs else self._carried @ inverse
        self._directions = in_basis + self._directions @ zeta.conj().T

    def advance(self, lengths: ndarray, direction_norms: ndarray) -> None:
        self._directions = self._directions + self._rounding(EPS * direction_norms)
        self._step += self._directions @ lengths

    def null_part(self, misfit_norms: ndarray) -> ndarray:
        sizes = abs(self._step)
        return 2 * sizes[:_SAMPLES].max(axis=0) + self._noise * misfit_norms @ sizes[_SAMPLES:]

    def _rounding(self, sizes: ndarray) -> ndarray:
        rounding = np.zeros((self._step.shape[0], sizes.size))
        rounding[:_SAMPLES] = sizes * blocks.random_block(
            _SAMPLES, sizes.size, sizes.dtype, next(self._draws)
        )
        return rounding
