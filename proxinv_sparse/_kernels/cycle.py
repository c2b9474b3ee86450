"""The passes of a V-cycle, and those that arrange a level for them.

A level is scaled so that its diagonal blocks are the identity. Its rows are cut into ranges of 2**shift
nodes, and ranges of one colour are not coupled, so Gauss-Seidel may sweep them side by side.
"""

import numpy as np
from numpy import ndarray

from .jit import in_place_kernel
from .lanes import add_scaled, load, store, zeros
from .rows import Columns, Rows
from .sharing import Share, claim, shared_kernel
from .tiles import add_blocks, add_blocks_backward, load_tile, local_block, store_tile, zero_tile

#: What `sweep` does: out = M X, out = B + M X, or out = B + (M + N) X from the last row to the first.
MULTIPLY, FORWARD, BACKWARD = 0, 1, 2


@shared_kernel
def sweep(
    share: Share,
    ranges: ndarray,
    rows: Rows,
    mode: int,
    B: ndarray,
    X: ndarray,
    out: ndarray,
    high: Columns,
    deep: Columns,
    lanes: Columns,
) -> None:
    """On the nodes in `ranges`. `out` may be B or X. The rows of N follow those of M."""
    _, part, _, _ = claim(share)
    starts, columns, values = rows
    first, last, count = np.int64(ranges[part, 0]), np.int64(ranges[part, 1]), (starts.size - 1) >> 1
    if mode == BACKWARD:
        for i in range(last - 1, first - 1, -1):
            tile = load_tile(B, i, high, lanes)
            for row in i, i + count:
                begin, end = starts[np.uint64(row)], starts[np.uint64(row + 1)]
                tile = add_blocks_backward(tile, begin, end, columns, values, X, high, deep, lanes)
            store_tile(out, i, high, lanes, tile)
    else:
        for i in range(first, last):
            tile = load_tile(B, i, high, lanes) if mode == FORWARD else zero_tile(out, high, lanes)
            tile = add_blocks(tile, starts[i], starts[i + 1], columns, values, X, high, deep, lanes)
            store_tile(out, i, high, lanes, tile)


@shared_kernel
def exchange(
    share: Share,
    outer: ndarray,
    inner: ndarray,
    inward: bool,
    order: ndarray,
    scales: ndarray,
    side: Columns,
    lanes: Columns,
) -> None:
    """inner = Sᴴ outer[order], or else outer[order] = S inner, for the flat blocks S in `scales`.

    An empty order changes nothing.
    """
    _, _, first, last = claim(share)
    size = len(side)
    for node in range(first, last):
        for a in range(size):
            total = zeros(inner, lanes)
            if inward:
                for c in range(size):
                    row = np.int64(order[node * size + c]) if order.size else node * size + c
                    factor = scales[(node * size + c) * size + a].conjugate()
                    total = add_scaled(total, factor, load(outer, row, lanes))
                store(inner, node * size + a, lanes, total)
            else:
                for c in range(size):
                    factor = scales[(node * size + a) * size + c]
                    total = add_scaled(total, factor, load(inner, node * size + c, lanes))
                row = np.int64(order[node * size + a]) if order.size else node * size + a
                store(outer, row, lanes, total)


@shared_kernel
def factor_diagonal(
    share: Share,
    blocks: Rows,
    floor: float,
    shift: int,
    C: ndarray,
    S: ndarray,
    least: ndarray,
    coupled: ndarray,
    side: Columns,
) -> None:
    """Each diagonal block as CᴴC, and S = C⁻¹, both upper triangular and zero at first.

    A squared pivot is raised to `floor` times its diagonal entry, and `least` gets each part's least such
    ratio. A part is a range, and its row of `coupled` marks the ranges that it reads.
    """
    _, part, first, last = claim(share)
    starts, columns, values = blocks
    size, lowest = len(side), 1.0
    for i in range(first, last):
        own = np.int64(-1)
        for k in range(starts[i], starts[i + 1]):
            coupled[part, np.uint64(columns[k] >> shift)] = True
            own = np.int64(k) if columns[k] == i else own
        for p in range(size if own >= 0 else 0):
            diagonal = values[own, p, p].real
            if diagonal == 0:
                continue
            for q in range(p, size):
                rest = values[own, p, q]
                for s in range(p):
                    rest -= C[i, s, p].conjugate() * C[i, s, q]
                if q == p:
                    lowest = min(lowest, rest.real / abs(diagonal))
                    root = np.sqrt(max(rest.real, floor * abs(diagonal)))
                    C[i, p, p], S[i, p, p] = root, 1 / root
                else:
                    C[i, p, q] = rest * S[i, p, p]
            for a in range(p):
                for s in range(a, p):
                    S[i, a, p] -= S[i, a, s] * C[i, s, p] * S[i, p, p]
    least[part] = lowest


@in_place_kernel
def colour(coupled: ndarray, colours: ndarray) -> None:
    """Give each range the lowest colour that no earlier one coupled to it has."""
    for i in range(colours.size):
        colours[i], j = 0, 0
        while j < i:
            if colours[j] == colours[i] and (coupled[i, j] or coupled[j, i]):
                colours[i], j = colours[i] + 1, 0
            else:
                j += 1


@shared_kernel
def count_triangles(
    share: Share, starts: ndarray, columns: ndarray, offsets: ndarray, shift: int, counts: ndarray
) -> None:
    """How many neighbours of each node are swept before it, and then how many after.

    A node's turn is its number plus the offset of its range.
    """
    _, _, first, last = claim(share)
    for i in range(first, last):
        turn, before, after = i + offsets[i >> shift], 0, 0
        for k in range(starts[i], starts[i + 1]):
            other = columns[k] + offsets[np.uint64(columns[k] >> shift)]
            before, after = before + (other < turn), after + (other > turn)
        counts[i], counts[i + starts.size - 1] = before, after


@shared_kernel
def arrange(
    share: Share,
    blocks: Rows,
    left: ndarray,
    right: ndarray,
    offsets: ndarray,
    shift: int,
    out: Rows,
    high: Columns,
    deep: Columns,
) -> None:
    """The blocks leftᵢ Aᵢⱼ rightⱼ, stored by columns.

    Given `offsets`, they are negated and go to the triangles that `count_triangles` counted.
    """
    _, _, first, last = claim(share)
    starts, columns, values = blocks
    out_starts, out_columns, out_values = out
    height, depth, splits = len(high), len(deep), offsets.size > 0
    half, whole = local_block(left, high, deep), local_block(left, high, deep)
    sign, turn, above = -1.0 if splits else 1.0, 0, np.int64(0)
    for i in range(first, last):
        below = np.int64(out_starts[i])
        if splits:
            turn, above = i + offsets[i >> shift], np.int64(out_starts[i + starts.size - 1])
        for k in range(starts[i], starts[i + 1]):
            j, is_before = columns[k], True
            if splits:
                if j == i:
                    continue
                is_before = j + offsets[np.uint64(j >> shift)] < turn
            at = below if is_before else above
            below, above = below + is_before, above + (not is_before)
            if splits:
                out_columns[np.uint64(at)] = j
            source, target = np.int64(k) * height * depth, np.uint64(at * height * depth)
            for p in range(height):
                for c in range(depth):
                    half[p * depth + c] = values[source + p * depth] * right[j * depth * depth + c]
                for q in range(1, depth):
                    for c in range(depth):
                        half[p * depth + c] += (
                            values[source + p * depth + q] * right[(j * depth + q) * depth + c]
                        )
            for a in range(height):
                for c in range(depth):
                    whole[c * height + a] = left[(i * height + a) * height] * half[c]
                for p in range(1, height):
                    for c in range(depth):
                        whole[c * height + a] += left[(i * height + a) * height + p] * half[p * depth + c]
            for entry in range(height * depth):
                out_values[target + np.uint64(entry)] = sign * whole[entry]
