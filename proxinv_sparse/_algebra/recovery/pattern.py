"""Find where a sparse operator's entries lie, with no pattern given.

A round deals the columns into about as many buckets as a row has unknown entries. Each bucket takes a product
with random weights on its columns, and one with those weights times a code for each column. Where a row meets
the bucket in one unknown entry, the ratio of the two names its column. Known entries are subtracted, so each
round leaves fewer. An entry that was misread is an unknown one of the opposite sign, and cancels later.
"""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from ..._kernels import peeling
from ..._kernels.peeling import FAINT, HELD, PLAIN, UNREAD
from ..._runtime.budget import Budget
from .. import blocks
from ..matrix_free import MatrixFree
from ..status import TOO_SLOW, RouteFailed
from .glance import Glance, require_room

# Two unknown entries of a row share a bucket once in this many rounds at most.
_FEWEST_BUCKETS = 4
# No cell is taken to hold more noise than so many times the typical.
_ROUNDING_MARGIN, _BACKGROUND_MARGIN = 32.0, 10.0
# A code must lie within this share of the step between two, and entries this small must still be legible.
_SLACK, _SMALL_ENTRY = 0.02, 1e-2
# Neither is a simple fraction, as the ratio of two rounding errors is.
_CODE_SPAN, _CODE_OFFSET = 1.9021130325903, 0.3819660112501
# A round stalls if it reads less than this share of the cells in question. The next allows for more noise.
_STALLED, _MOST_STALLS = 0.02, 3
_MOST_ROUNDS = 60
# The next round has buckets enough for this share of the open rows.
_SERVED = 0.9
# A row that is explained may still hide a faint entry. If these rounds show none, it is left alone,
# unless there is so much noise that entries are at times misread.
_FULL_ROUNDS, _QUIET = 2, 1e-13
# The cells that a kernel takes between two looks at the budget.
_CELLS_AT_ONCE = 2**20


def expected_products(operator: MatrixFree, seen: Glance) -> float:
    """For the pattern, the values and their check."""
    tail = 3 * math.log2(operator.shape[0] + 1)
    search = (4 if operator.traits.is_hermitian else 6) * seen.row_length + tail
    return search * (1 + _digits(operator, seen, operator.shape[1])) / 2 + 2 * seen.row_length


def find_pattern(
    operator: MatrixFree, seen: Glance, most_products: float, budget: Budget
) -> tuple[sp.coo_array, ndarray]:
    """Rough entries, and the numbers of the rows that are still open. Raises `RouteFailed`."""
    search, (height, width) = _Search(operator, seen, budget), operator.shape
    buckets, stalls, open_rows = max(_FEWEST_BUCKETS, math.ceil(1.3 * seen.row_length)), 0, height
    fainter, noisy = False, bool(seen.background) or operator.traits.relative_rounding > _QUIET
    for number in range(_MOST_ROUNDS):
        digits = _digits(operator, seen, width / buckets) + stalls
        most_products -= buckets * (1 + digits)
        if most_products < 0:
            raise RouteFailed(TOO_SLOW)
        require_room(search.tally[HELD] + height * buckets / 10, operator.shape)
        search.play_round(buckets, digits, f"deal {number}", number < _FULL_ROUNDS or fainter or noisy)
        crowded, tally = search.crowded[search.crowded > 0], search.tally
        length = tally[HELD] / height
        typical = float(np.quantile(crowded, _SERVED)) if crowded.size else 0.0
        if typical > 0.9 * buckets:
            unknown = 2.5 * buckets
        else:
            unknown = max(2 * typical, -buckets * math.log(1 - typical / buckets))
            relapsed = noisy and height / 2 > crowded.size > open_rows  # noise is being read as entries
            if relapsed or tally[PLAIN] < _STALLED * crowded.sum():
                stalls, search.background = stalls + 1, _BACKGROUND_MARGIN * search.background
        open_rows = crowded.size
        buckets = max(_FEWEST_BUCKETS, math.ceil(1.1 * unknown))
        # An entry far below its neighbours is legible only in a cell of its own.
        fainter = tally[FAINT] > _STALLED * tally[UNREAD]
        if fainter or stalls or tally[PLAIN] < 0.3 * crowded.size:
            buckets = max(buckets, math.ceil(2 * length))
        if stalls == _MOST_STALLS or (crowded.size <= 2 * buckets and not fainter):
            break
    return search.entries(), np.flatnonzero(search.crowded)


def images_of(operator: MatrixFree, vectors: Iterator[ndarray], budget: Budget) -> Iterator[ndarray]:
    """The product with each vector, through `matmat` if there is one and the blocks are small."""
    width = min(32, max(1, 2**21 // sum(operator.shape))) if operator.traits.takes_blocks else 1
    while some := list(islice(vectors, width)):
        budget.check()
        block = some[0][:, None] if len(some) == 1 else np.column_stack(some)
        yield from np.ascontiguousarray(operator.apply(block).T)


def _digits(operator: MatrixFree, seen: Glance, names: float) -> int:
    """How many it takes to tell that many columns apart through the noise."""
    noise = operator.traits.relative_rounding
    if seen.background:
        noise += seen.background * names**0.5 / seen.peak
    base = max(4.0, _CODE_SPAN * _SLACK * _SMALL_ENTRY / noise)
    return max(1, math.ceil(math.log(max(names, 1)) / math.log(base)))


class _Search:
    """The entries so far, in a linked list for each row."""

    def __init__(self, operator: MatrixFree, seen: Glance, budget: Budget) -> None:
        self._operator, self.background, self._budget = operator, seen.background, budget
        height, width = operator.shape
        self._last, self._slot = np.full(height, -1), np.full(width, -1)
        room = int(1.3 * seen.row_length * height)
        self._pool = [np.empty(room, kind) for kind in (np.int64, np.int32, np.int32, operator.dtype)]
        self.crowded, self.tally = np.zeros(height, np.int32), np.zeros(4, np.int64)

    def entries(self) -> sp.coo_array:
        rows, columns, values = (part[: self.tally[HELD]] for part in self._pool[1:])
        return sp.coo_array((values, (rows, columns)), shape=self._operator.shape)

    def play_round(self, buckets: int, digits: int, stream: str, all_rows: bool) -> None:
        """Each run of `buckets` adjacent columns is a group, which gives one column to every bucket."""
        operator, (height, width) = self._operator, self._operator.shape
        random, groups = blocks.generator(stream), -(-width // buckets)
        turns, numbers = random.integers(buckets, size=groups), random.permutation(groups)
        # Were neighbours dealt to neighbouring buckets, whole runs of a row's entries would collide at once.
        seats = random.permutation(buckets)
        seated = np.argsort(seats)
        weights = random.uniform(0.5, 1, groups) * random.choice([-1.0, 1.0], groups)
        base = math.ceil(groups ** (1 / digits)) + 1
        alphabet = (np.arange(base) - base / 2 + _CODE_OFFSET) * (_CODE_SPAN / base)
        codes, named = np.ones((groups, 1 + digits)), np.empty(groups, np.int64)
        named[numbers] = np.arange(groups)
        for d in range(digits):
            numbers, digit = np.divmod(numbers, base)
            codes[:, 1 + d] = alphabet[digit]

        def vectors() -> Iterator[ndarray]:
            firsts, factors = np.arange(groups) * buckets, weights * codes.T
            for bucket in range(buckets):
                members = firsts + seated[bucket - turns]
                for factor in factors:
                    vector = np.zeros(groups * buckets, operator.dtype)
                    vector[members] = factor
                    yield vector[:width]

        images = np.empty((buckets, 1 + digits, height), operator.dtype)
        for k, image in enumerate(images_of(operator, vectors(), self._budget)):
            images[divmod(k, 1 + digits)] = image
        levels = (
            _ROUNDING_MARGIN * operator.traits.relative_rounding,
            _BACKGROUND_MARGIN * self.background * groups**0.5,
            min(0.25, _SLACK ** (1 / digits)),
        )
        rows = np.arange(height) if all_rows else np.flatnonzero(self.crowded)
        self._peel(images, (seats, seated, turns, weights, codes, named, alphabet), levels, rows)

    def _peel(
        self, images: ndarray, deal: tuple[ndarray, ...], levels: tuple[float, float, float], waiting: ndarray
    ) -> None:
        """A mirrored entry may leave another alone in its cell, so rows are visited until none is stale."""
        buckets, mirrors = images.shape[0], self._operator.traits.is_hermitian
        stale, count = np.ones(self.crowded.size, bool), max(1, _CELLS_AT_ONCE // buckets)
        self.tally[PLAIN:] = 0
        while waiting.size:
            for start in range(0, waiting.size, count):
                self._budget.check()
                rows = waiting[start : start + count]
                self._make_room(self.tally[HELD] + 2 * rows.size * buckets)
                lists = (self._last, *self._pool, self._slot)
                peeling.peel(images, deal, lists, levels, mirrors, rows, stale, self.crowded, self.tally)
            waiting = np.flatnonzero(stale & (self.crowded > 0))[
                :: -1 if waiting[0] < waiting[-1] else 1
            ].copy()

    def _make_room(self, entries: int) -> None:
        held = self.tally[HELD]
        for k, old in enumerate(self._pool):
            if old.size < entries:
                self._pool[k] = np.empty(3 * entries // 2, old.dtype)
                self._pool[k][:held] = old[:held]
