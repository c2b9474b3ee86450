"""Tell a sparse operator from a dense one by a few of its columns."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ..._runtime.memory import available_memory
from .. import blocks
from ..operator import Operator

# Quadratic hexahedra in elasticity have about 190 entries in a row.
_LONGEST_ROW = 400
# A full column is sparse but for a faint part if its entries fall by this factor from one to the next,
_GAP = 100.0
# and if the norm of that part is at most this share of the largest entry.
_FAINT = 2e-3
# The number of columns whose sum gives the mean length.
_SAMPLE = 64
_RMS_OVER_MEDIAN = 1.5  # of a normal variable's size
_BYTES_PER_ENTRY = 200  # with the set-up that follows


@dataclass(frozen=True)
class Glance:
    row_length: float  #: the mean
    is_sparse: bool
    background: float = 0.0  #: the typical entry of a faint dense part, which may be rounding
    peak: float = 0.0  #: the typical largest entry of a column


def glance(operator: Operator) -> Glance:
    """Two products for a dense operator, and at most four."""
    height, width = operator.shape
    longest = int(min(_LONGEST_ROW, width / 4) * height / width)
    picked = blocks.generator("glance").choice(width, min(width, _SAMPLE), replace=False)
    full, sparse = [], []
    for j in picked[:3]:  # one of them may be a dense column of a sparse operator
        sizes = _sizes_in_sum(operator, np.array([j]))
        parts = _sparse_part(sizes, longest)
        if parts is None:
            full.append(sizes.size)
        else:
            sparse.append(parts)
        if len(full) == 2:
            break
    if len(full) >= len(sparse):
        return Glance(min(full) * width / height, is_sparse=False)
    lengths, faint_norms, peaks = np.array(sparse).T
    length, background = lengths.mean(), float(faint_norms.max()) / height**0.5
    count = min(picked.size, int(height / (8 * max(length, 1))))  # so few that they seldom share a row
    if count > 3:
        sizes = _sizes_in_sum(operator, picked[:count])
        if sizes.size < height / 2:
            length = sizes.size / count
        elif background:  # three columns may all have had little of it
            background = max(background, _RMS_OVER_MEDIAN * float(np.median(sizes)) / count**0.5)
    return Glance(length * width / height, True, background, float(peaks.max()))


def require_room(entries: float, shape: tuple[int, int]) -> None:
    if entries * _BYTES_PER_ENTRY > available_memory():
        raise MemoryError(f"the entries of the {shape[0]}×{shape[1]} operator do not fit in memory")


def _sizes_in_sum(operator: Operator, columns: ndarray) -> ndarray:
    units = np.zeros((operator.shape[1], 1), operator.dtype)
    units[columns, 0] = np.linspace(1, 1.3, columns.size)
    image = operator.apply(units)
    return abs(image[image != 0])


def _sparse_part(sizes: ndarray, longest: int) -> tuple[int, float, float] | None:
    """Its length, the norm of the rest, and its largest entry."""
    if sizes.size <= longest:
        return sizes.size, 0.0, sizes.max(initial=0)
    sizes = np.sort(sizes)[::-1]
    gaps = np.flatnonzero(sizes[:longest] > _GAP * sizes[1 : longest + 1])
    if not gaps.size:
        return None
    rest = blocks.norm(sizes[gaps[-1] + 1 :, None].copy())
    return (gaps[-1] + 1, rest, sizes[0]) if rest <= _FAINT * sizes[0] else None
