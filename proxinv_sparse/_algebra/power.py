"""Power iteration, and the bound on a norm that a random start gives."""

from collections.abc import Callable, Iterator, Sequence
from itertools import cycle, islice

import numpy as np
from numpy import ndarray

from .blocks import TINY
from .margins import LEAST_SHARE
from .space import Space

#: Takes a block and returns a new one.
Map = Callable[[ndarray], ndarray]

_ROUNDS = 4


def power_iteration(maps: Sequence[Map], Z: ndarray, space: Space) -> Iterator[ndarray]:
    """Apply the maps in turn, for ever. Gives each column's new length, before it is scaled back to 1."""
    for apply in cycle(maps):
        Z = apply(Z)
        sizes = space.norms(Z)
        yield sizes
        Z = Z / np.maximum(sizes, TINY)


def norm_bounds(maps: Sequence[Map], probes: ndarray, space: Space) -> ndarray:
    """For a map and its adjoint, a bound from each probe. The larger of two is at least the norm."""
    growths = np.array(list(islice(power_iteration(maps, probes, space), _ROUNDS)))
    return (growths ** (1 / _ROUNDS)).prod(axis=0) / LEAST_SHARE ** (1 / _ROUNDS)
