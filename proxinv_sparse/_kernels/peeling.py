"""Read a sparse operator's entries off its products with sums of columns."""

import numpy as np
from numpy import ndarray

from .jit import in_place_kernel, strict_kernel

#: The places in `tally`: entries held, new ones that stand clear of their row's rounding, new ones that do
#: not, and cells whose faint content is no single entry.
HELD, PLAIN, FAINT, UNREAD = range(4)

# A faint cell may hold mere rounding, so its code must be this near a whole number.
_FAINT_SLACK = 1e-6
# What is left of a cell once its known entries are taken out, relative to them.
_LEFT_OVER = 2e-16


@strict_kernel
def peel(
    images: ndarray,
    deal: tuple[ndarray, ndarray, ndarray, ndarray, ndarray, ndarray, ndarray],
    lists: tuple[ndarray, ndarray, ndarray, ndarray, ndarray, ndarray],
    levels: tuple[float, float, float],
    mirrors: bool,
    rows: ndarray,
    stale: ndarray,
    crowded: ndarray,
    tally: ndarray,
) -> None:
    """Add to `lists` each entry of `rows` that is the only unknown one in its cell: a row of one bucket.

    images[b, 0] is the product with bucket b's weights, and images[b, d] has digit d of each column's code as
    a further factor. `crowded` counts a row's cells that are still unexplained. With `mirrors`, an entry
    gives its Hermitian image too, which makes that row `stale`.
    """
    seats, seated, turns, weights, codes, named, alphabet = deal
    last, earlier, row_of, column_of, values, slot = lists
    rounding, background, slack = levels
    buckets, depth = images.shape[:2]
    step = alphabet[1] - alphabet[0]
    cells, taken = np.empty((buckets, depth), images.dtype), np.empty(buckets)
    largest = np.empty(buckets, np.int64)
    for i in rows:
        stale[i], crowded[i], peak = False, 0, 0.0
        for b in range(buckets):
            for d in range(depth):
                cells[b, d] = images[b, d, i]
            taken[b], largest[b], peak = 0.0, -1, max(peak, abs(cells[b, 0]))
        entry = last[i]
        while entry >= 0:
            j = column_of[entry]
            group = np.uint32(j) // np.uint32(buckets)
            b = seats[j - np.int64(group) * buckets] + turns[group]
            b -= buckets * (b >= buckets)
            term = values[entry] * weights[group]
            for d in range(depth):
                cells[b, d] -= term * codes[group, d]
            if abs(term) > taken[b]:
                taken[b], largest[b] = abs(term), entry
            slot[j], entry = entry, earlier[entry]
        noise = rounding * peak + background

        for b in range(buckets):
            content = cells[b, 0]
            size = abs(content)
            faint = size <= noise
            sharp = size * step * (_FAINT_SLACK if faint else slack)
            if faint and (background > 0 or sharp <= _LEFT_OVER * taken[b]):
                continue
            number, legible = 0, sharp > _LEFT_OVER * taken[b]
            for d in range(depth - 1, 0, -1):
                place = ((cells[b, d] / content).real - alphabet[0]) / step + 0.5
                legible = legible and 0 <= place < alphabet.size
                digit = int(place) if legible else 0
                legible = legible and abs(cells[b, d] - alphabet[digit] * content) <= min(sharp, 2 * noise)
                number = number * alphabet.size + digit
            j, owner = slot.size, 0
            if legible and number < named.size:
                owner = named[number]
                j = owner * buckets + seated[(b - turns[owner] + buckets) % buckets]
            elif largest[b] >= 0 and not faint:  # a known entry may be a little off
                owner, fits = column_of[largest[b]] // buckets, True
                for d in range(1, depth):
                    fits = fits and abs(cells[b, d] - codes[owner, d] * content) <= 2 * noise
                if fits:
                    j = column_of[largest[b]]
            if j >= slot.size:
                crowded[i] += not faint
                tally[UNREAD] += faint
                continue
            value, entry = content / weights[owner], slot[j]
            if entry >= 0 and row_of[entry] == i:
                values[entry] += value
                continue
            tally[FAINT if faint else PLAIN] += 1
            entry = tally[HELD]
            earlier[entry], row_of[entry], column_of[entry], values[entry] = last[i], i, j, value
            last[i], entry = entry, entry + 1
            if mirrors and j != i:
                earlier[entry], row_of[entry], column_of[entry], values[entry] = last[j], j, i, np.conj(value)
                last[j], entry, stale[j] = entry, entry + 1, True
            tally[HELD] = entry


@in_place_kernel
def colour(starts: ndarray, rows: ndarray, colours: ndarray, first: int, used: ndarray) -> None:
    """Give uncoloured columns the first of 64 more colours that no column with a row in common has."""
    one = np.uint64(1)
    for j in range(colours.size):
        if colours[j] >= 0:
            continue
        taken = np.uint64(0)
        for at in range(starts[j], starts[j + 1]):
            taken |= used[rows[at]]
        for free in range(64):
            bit = one << np.uint64(free)
            if not taken & bit:
                colours[j] = first + free
                for at in range(starts[j], starts[j + 1]):
                    used[rows[at]] |= bit
                break


@in_place_kernel
def read_off(
    columns: tuple[ndarray, ndarray, ndarray],
    members: ndarray,
    signs: ndarray,
    image: ndarray,
    stray: ndarray,
) -> None:
    """Take the values of one colour's columns out of their signed sum, and mark the rows with more in it."""
    starts, rows, values = columns
    for j in members:
        for at in range(starts[j], starts[j + 1]):
            values[at] = image[rows[at]] * signs[j]
            image[rows[at]] = 0
    for i in range(image.size):
        stray[i] |= image[i] != 0
