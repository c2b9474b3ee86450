"""The factor L D Vᴴ, a panel at a time: each gathers the updates of earlier ones, and is then eliminated.

`values` has a side for L and, unless the matrix is Hermitian, one for V, which is the L of the adjoint.
A complex symmetric matrix needs just one side too, since its V is the conjugate of L.
An entry's terms are summed in one order, however the work is shared out.
"""

import numpy as np
from numpy import ndarray

from ..jit import inlined_kernel
from ..lanes import add_scaled, load, store, tile_lanes, zeros
from ..rows import Rows
from ..sharing import Share, claim, shared_kernel
from .symbolic import WIDEST, Panels, Sources
from .tiles import subtract_product

#: All the columns of a panel at work.
ROW = tuple(range(WIDEST))
#: A task's slice of a panel's rows is one of so many, unless it takes whole panels or just eliminates.
WHOLE, ELIMINATE = 0, -1

#: A pinned pivot takes this value, which removes its row and its column from the inverse.
PINNED = 2.0**500

# A pivot below the first is pinned if it stands for a singular value below the second.
_SMALL_PIVOT, _SMALL_SINGULAR_VALUE = 1e-4, 1e-12
# So is a pivot below the first of these, if it would add the second to some entry.
_TINY_PIVOT, _GROWTH = 1e-8, 1e6

_at = np.uint64


@shared_kernel
def factor(
    share: Share,
    tasks: ndarray,
    panels: Panels,
    sources: Sources,
    adjoints: tuple[Rows, Rows],
    order: ndarray,
    places: ndarray,
    values: ndarray,
    pivots: ndarray,
    pinned: ndarray,
    responses: ndarray,
    work: ndarray,
    lines: ndarray,
    is_symmetric: bool,
) -> None:
    """Carry out tasks that need nothing of each other: a range of panels, a slice, and the number of slices.

    `adjoints` are those of the two sides' matrices. For each thread, `work` has a block for each side and one
    more, as high as any panel, and `lines` two rows as long as the matrix. Slices meet in the first's blocks.
    """
    seat, task, _, _ = claim(share)
    first, starts, rows, offsets, _ = panels
    sides, B, line_of, targets = values.shape[0], work[seat, -1], lines[seat, 0], lines[seat, 1]
    slices = tasks[task, 3]
    blocks = work[seat if slices == WHOLE else 0]
    for t in range(tasks[task, 0], tasks[task, 1]):
        left, right, height = first[t], first[t + 1], starts[t + 1] - starts[t]
        low, high = 0, height
        if slices > 0:
            low, high = height * tasks[task, 2] // slices, height * (tasks[task, 2] + 1) // slices
        for i in range(low, high):
            line_of[rows[_at(starts[t] + i)]] = i
        for side in range(sides if slices != ELIMINATE and low < high else 0):
            T, own, other, D = blocks[side], values[side], values[sides - 1 - side], pivots[side]
            lowest, highest = np.int64(rows[starts[t] + low]), np.int64(rows[starts[t] + high - 1])
            for i in range(low, high):
                store(T, i, ROW, zeros(T, ROW))
            ends, columns, entries = adjoints[side]
            for j in range(left, right):
                for q in range(ends[order[j]], ends[order[j] + 1]):
                    place = places[columns[q]]
                    if max(j, lowest) <= place <= highest:
                        T[line_of[place], _at(j - left)] = entries[q].conjugate()
            for p in range(sources[0][t], sources[0][t + 1]):
                s, top = sources[1][_at(p)], sources[2][_at(p)]
                begin, end, width = top, starts[s + 1], first[s + 1] - first[s]
                if slices > 0:
                    begin, end = _first_from(rows, top, end, lowest), _first_from(rows, top, end, highest + 1)
                    if begin == end:
                        continue
                for k in range(width):
                    store(B, k, ROW, zeros(B, ROW))
                at = offsets[s] - starts[s] * width
                while top < starts[s + 1] and rows[_at(top)] < right:
                    for k in range(width):
                        entry = other[_at(at + top * width + k)]
                        entry = entry if is_symmetric else entry.conjugate()
                        B[_at(k), _at(rows[_at(top)] - left)] = D[_at(first[s] + k)] * entry
                    top += 1
                for q in range(end - begin):
                    targets[_at(q)] = line_of[rows[_at(begin + q)]]
                for column in range(0, right - left, len(tile_lanes(T, 0))):
                    lanes = tile_lanes(T, column)
                    subtract_product(own, at + begin * width, width, targets, 0, end - begin, B, 0, T, lanes)
        if slices <= 0:
            if responses.size:
                _substitute(panels, sources, t, values, responses)
            _eliminate(
                blocks,
                B,
                height,
                left,
                right - left,
                values,
                offsets[t],
                pivots,
                pinned,
                responses,
                is_symmetric,
            )


@inlined_kernel
def _substitute(panels: Panels, sources: Sources, t: int, values: ndarray, responses: ndarray) -> None:
    """Take a forward substitution on `responses` as far as the rows of panel t."""
    first, starts, rows, offsets, _ = panels
    for p in range(sources[0][t], sources[0][t + 1]):
        s, top = sources[1][_at(p)], sources[2][_at(p)]
        width = first[s + 1] - first[s]
        while top < starts[s + 1] and rows[_at(top)] < first[t + 1]:
            at = offsets[s] + (top - starts[s]) * width
            for side in range(values.shape[0]):
                total = responses[side, rows[_at(top)]]
                for k in range(width):
                    total -= values[side, _at(at + k)] * responses[side, _at(first[s] + k)]
                responses[side, rows[_at(top)]] = total
            top += 1


@inlined_kernel
def _first_from(rows: ndarray, low: int, high: int, row: int) -> int:
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if rows[middle] < row else (low, middle)
    return low


@inlined_kernel
def _eliminate(
    blocks: ndarray,
    B: ndarray,
    height: int,
    left: int,
    width: int,
    values: ndarray,
    at: int,
    pivots: ndarray,
    pinned: ndarray,
    responses: ndarray,
    is_symmetric: bool,
) -> None:
    """Unless `responses` is empty, pivots that are too small join those that are `pinned`.

    `responses` is L⁻¹ times random signs, so its entry is about as large as the vector that a vanishing pivot
    makes null. The pivot over those of both sides estimates a singular value.
    """
    sides = values.shape[0]
    for k in range(width):
        pivot = blocks[0, k, k] if sides == 2 or is_symmetric else blocks[0, k, k].real
        if responses.size and abs(pivot) <= _SMALL_PIVOT:
            lengths = max(1.0, abs(responses[0, left + k] * responses[sides - 1, left + k]))
            pinned[left + k] |= abs(pivot) <= _SMALL_SINGULAR_VALUE * lengths
            below = beside = 0.0
            for i in range(k + 1, height if abs(pivot) <= _TINY_PIVOT else 0):
                below, beside = max(below, abs(blocks[0, i, k])), max(beside, abs(blocks[sides - 1, i, k]))
            pinned[left + k] |= below * beside >= _GROWTH * abs(pivot)
        if pinned[left + k]:
            pivot = PINNED
        for side in range(sides):
            store(B, side, ROW, zeros(B, ROW))
            for j in range(k + 1, width):
                entry = blocks[sides - 1 - side, _at(j), k]
                B[side, _at(j)] = entry if is_symmetric else entry.conjugate()
        for side in range(sides):
            T, own, row = blocks[side], values[side], load(B, side, ROW)
            pivots[side, left + k], inverse = (
                pivot,
                1 / pivot if pivot != 0 and pivot != PINNED else 0 * pivot,
            )
            for i in range(k + 1):
                own[_at(at + i * width + k)] = 0
            for i in range(k + 1, height):
                multiple = own[_at(at + i * width + k)] = T[_at(i), _at(k)] * inverse
                store(T, i, ROW, add_scaled(load(T, i, ROW), -multiple, row))
                if i < width and responses.size:
                    responses[side, left + i] -= multiple * responses[side, left + k]
            pivot = pivot.conjugate()
