"""A level's matrices as the cycle reads them: scaled to a unit diagonal, and in an order for threads.

The smoother is true Gauss-Seidel, on nodes. It goes through ranges of rows colour by colour, and the ranges
depend on the matrix alone. Where nearly all ranges are coupled, there is just one.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ..._algebra.sparse_blocks import Blocks, accumulate
from ..._algebra.status import NotSemidefinite
from ..._kernels import cycle, patterns
from ..._kernels.lanes import lane_groups
from ..._kernels.rows import Rows
from ..._kernels.sharing import PART, grain_of
from ..._kernels.tiles import padded

# As shares of the diagonal entry: the floor of a squared pivot, and the value that proves A indefinite.
_LEAST_PIVOT, _NEGATIVE = 1e-10, -1e-6
_MOST_RANGES = 128
# The ranges are chosen for this many threads, and each colour costs as much as this many entries.
_PLANNED_THREADS, _COLOUR_COST = 16, 2 * PART
_UNSPLIT = np.zeros(0, np.int64)


@dataclass(frozen=True)
class Arranged:
    """A matrix for `cycle.sweep`."""

    rows: Rows
    high: tuple[int, ...]
    deep: tuple[int, ...]
    ranges: ndarray  #: all its rows, in parts

    @classmethod
    def of(cls, rows: Rows, count: int, height: int, depth: int) -> "Arranged":
        grain = grain_of(count, 2 * (int(rows[0][count]) - int(rows[0][0])) * height * depth + count)
        return cls(rows, tuple(range(height)), tuple(range(depth)), _ranges(count, grain))

    def sweep(self, ranges: ndarray, mode: int, B: ndarray, X: ndarray, out: ndarray) -> None:
        for lanes in lane_groups(out.shape[1]):
            cycle.sweep(len(ranges), 1, ranges, self.rows, mode, B, X, out, self.high, self.deep, lanes)

    def multiply(self, X: ndarray, out: ndarray) -> None:
        self.sweep(self.ranges, cycle.MULTIPLY, out, X, out)


@dataclass(frozen=True)
class Smoother:
    """For SᴴA S = I - L - U."""

    scales: ndarray  #: the blocks of S
    both: Arranged  #: the rows of L, and then those of U
    upper: Arranged
    colours: list[ndarray]  #: the ranges of each

    @classmethod
    def of(cls, A: Blocks, single: bool) -> tuple["Smoother", ndarray]:
        """Also returns the blocks of S⁻¹."""
        count, side = A.row_count, A.values.shape[1]
        grain = max(
            -(-count // _MOST_RANGES), grain_of(count, A.values.size) // 2 if A.cut[1] < count else count
        )
        shift = (grain - 1).bit_length()
        parts = -(-count >> shift)
        factors, scales = (np.zeros((count, side, side), A.values.dtype) for _ in range(2))
        least, coupled = np.empty(parts), np.zeros((parts, _MOST_RANGES), bool)
        given = A.rows, _LEAST_PIVOT, shift, factors, scales, least, coupled, tuple(range(side))
        cycle.factor_diagonal(count, 1 << shift, *given)
        if least.min() < _NEGATIVE:
            raise NotSemidefinite
        colours, merges = _coloured(coupled[:, :parts], A.values.size)
        offsets, shift, starts = colours * count, shift + merges, np.zeros(2 * count + 1, np.uint32)
        cycle.count_triangles(*A.cut, A.starts, A.columns, offsets, shift, starts[1:])
        rows = starts, np.empty(accumulate(starts), np.uint32), _room(int(starts[-1]), A, side, single)
        left = scales if side == 1 else np.ascontiguousarray(scales.conj().transpose(0, 2, 1))
        _arrange(A, left, scales, offsets, shift, rows)
        both, upper = (Arranged.of((starts[at:], *rows[1:]), count, side, side) for at in (0, count))
        ranges = _ranges(count, 1 << shift)
        return cls(scales, both, upper, [ranges[colours == one] for one in range(colours.max() + 1)]), factors

    def forward(self, X: ndarray) -> None:
        """X = (I - L)⁻¹X, which is a sweep from zero. Its residual is U X."""
        for ranges in self.colours:
            self.both.sweep(ranges, cycle.FORWARD, X, X, X)

    def backward(self, B: ndarray, X: ndarray) -> None:
        for ranges in reversed(self.colours):
            self.both.sweep(ranges, cycle.BACKWARD, B, X, X)

    def subtract_image(self, B: ndarray, X: ndarray) -> None:
        B -= X
        self.both.sweep(self.both.ranges, cycle.BACKWARD, B, X, B)


def transfers(P: Blocks, left: ndarray, right: ndarray, single: bool) -> tuple[Arranged, Arranged]:
    """left P right and its adjoint, for block diagonal `left` and `right`."""
    (size, height, depth), (starts, rows, places) = P.values.shape, P.by_columns
    values, adjoints = _room(size, P, height, single), _room(size, P, depth, single)
    _arrange(P, left, right, _UNSPLIT, 0, (P.starts, P.columns, values))
    patterns.take_adjoints(size, grain_of(size, values.size), places, values, depth, height, adjoints)
    return (
        Arranged.of((P.starts, P.columns, values), P.row_count, height, depth),
        Arranged.of((starts, rows, adjoints), P.column_count, depth, height),
    )


def _room(count: int, like: Blocks, height: int, single: bool) -> ndarray:
    dtype = np.dtype(
        {"f": np.float32, "c": np.complex64}[like.values.dtype.kind] if single else like.values.dtype
    )
    values = np.empty(count * like.values.shape[1] * like.values.shape[2] + padded(height), dtype)
    values[-padded(height) :] = 0
    return values


def _arrange(A: Blocks, left: ndarray, right: ndarray, offsets: ndarray, shift: int, out: Rows) -> None:
    _, height, depth = A.values.shape
    given = A.flat, left.ravel(), right.ravel(), offsets, shift, out
    cycle.arrange(*A.cut, *given, tuple(range(height)), tuple(range(depth)))


def _ranges(count: int, grain: int) -> ndarray:
    firsts = np.arange(0, count, grain)
    return np.column_stack([firsts, np.minimum(firsts + grain, count)]).astype(np.uint32)


def _coloured(coupled: ndarray, entries: int) -> tuple[ndarray, int]:
    """The ranges' colours, after merging them in pairs as often as makes a sweep quickest, and how often."""
    choices: list[tuple[float, int, ndarray]] = []
    while True:
        colours = np.empty(len(coupled), np.int64)
        cycle.colour(np.ascontiguousarray(coupled), colours)
        rounds = -(-np.bincount(colours) // _PLANNED_THREADS)
        choices.append(
            (rounds.sum() * entries / colours.size + rounds.size * _COLOUR_COST, len(choices), colours)
        )
        if colours.size == 1:
            return min(choices)[2], min(choices)[1]
        pairs = np.arange(0, colours.size, 2)
        coupled = np.logical_or.reduceat(np.logical_or.reduceat(coupled, pairs), pairs, axis=1)
