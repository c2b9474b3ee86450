"""The passes over a matrix of small dense blocks that building a multigrid level takes.

A `Columns` argument gives a side of the blocks, as its length, so that loops over a block are unrolled.
"""

import numpy as np
from numpy import ndarray

from .jit import in_place_kernel, strict_kernel
from .lanes import add_scaled, load, store, zeros
from .rows import Columns, Rows


@strict_kernel
def multiply_sparse(
    left: Rows, right: Rows, out: Rows, first: int, count: int, high: Columns, deep: Columns, wide: Columns
) -> int:
    """Block rows of left @ right from `first` on, while `out` has room. Returns the first that is not done.

    `right` has `count` block columns. The values of `left` are flat, and the others have a block's width.
    """
    starts, columns, values = left
    right_starts, right_columns, right_values = right
    out_starts, out_columns, out_values = out
    height, depth = np.uint64(len(high)), np.uint64(len(deep))
    sums, seen_by = np.zeros((count * len(high), len(wide)), out_values.dtype), np.full(count, -1, np.int32)
    end = np.uint64(out_starts[first])
    for i in range(first, starts.size - 1):
        begin = end
        if begin + count >= out_columns.size:
            return i
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            for at in range(right_starts[j], right_starts[j + 1]):
                # Whether a column is new cannot be predicted, so no branch depends on it.
                column = out_columns[end] = right_columns[at]
                end += np.uint64(seen_by[column] != i)
                seen_by[column] = i
                for a in range(height):
                    total = load(sums, column * height + a, wide)
                    for c in range(depth):
                        factor = values[(k * height + a) * depth + c]
                        total = add_scaled(total, factor, load(right_values, at * depth + c, wide))
                    store(sums, column * height + a, wide, total)
        for place in range(begin, end):
            for a in range(height):
                row = out_columns[place] * height + a
                store(out_values, place * height + a, wide, load(sums, row, wide))
                store(sums, row, wide, zeros(sums, wide))
        out_starts[i + 1] = end
    return starts.size - 1


@strict_kernel
def link_nodes(
    starts: ndarray, columns: ndarray, members: ndarray, nodes: ndarray, out_starts: ndarray, out: ndarray
) -> None:
    """Which nodes are coupled. `nodes` gives each unknown's node, and `members` each node's unknowns."""
    seen_by = np.full(members.shape[0], -1, np.int32)
    end = np.uint64(0)
    for node in range(members.shape[0]):
        for i in members[node]:
            for k in range(starts[i], starts[i + 1]):
                other = out[end] = nodes[columns[k]]
                end += np.uint64(seen_by[other] != node)
                seen_by[other] = node
        out_starts[node + 1] = end


@strict_kernel
def gather_blocks(rows: Rows, members: ndarray, nodes: ndarray, components: ndarray, out: Rows) -> None:
    """Fill the zeroed blocks between linked nodes. members[nodes[i], components[i]] is the unknown i."""
    starts, columns, values = rows
    out_starts, out_columns, blocks = out
    places = np.empty(members.shape[0], np.uint32)
    for node in range(members.shape[0]):
        for at in range(out_starts[node], out_starts[node + 1]):
            places[out_columns[at]] = at
        for a in range(members.shape[1]):
            i = members[node, a]
            for k in range(starts[i], starts[i + 1]):
                blocks[places[nodes[columns[k]]], a, components[columns[k]]] = values[k]


@strict_kernel
def weigh_blocks(blocks: Rows, scale: float, fixed: float, entries: ndarray, is_free: ndarray) -> None:
    """The entries of a graph Laplacian whose edges pull with the norms of the blocks, times `scale`.

    An unknown is free unless its diagonal entry is `fixed` times the rest of its row. The Laplacian's row
    sums tell how firmly a node is held: they are the norms of what translations leave in its free rows.
    """
    starts, columns, values = blocks
    side = values.shape[1]
    sums, sizes = np.empty((side, side), values.dtype), np.empty(side)
    for i in range(starts.size - 1):
        sums[:], sizes[:], own, pulls = 0, 0, np.int64(-1), 0.0
        for k in range(starts[i], starts[i + 1]):
            squares = 0.0
            for a in range(side):
                for c in range(side):
                    value = scale * values[k, a, c]
                    sums[a, c] += value
                    sizes[a] += abs(value.real) + abs(value.imag)
                    squares += value.real**2 + value.imag**2
            entries[k] = -np.sqrt(squares)
            if columns[k] == i:
                own = np.int64(k)
            else:
                pulls -= entries[k]
        squares = 0.0
        for a in range(side):
            diagonal = scale * values[own, a, a].real if own >= 0 else 0.0
            is_free[i, a] = diagonal < fixed * (sizes[a] - diagonal)
            for c in range(side if is_free[i, a] and side > 1 else 0):
                squares += sums[a, c].real ** 2 + sums[a, c].imag ** 2
        if own >= 0:
            entries[own] = pulls + np.sqrt(squares)


@strict_kernel
def fit_candidates(weights: Rows, candidates: ndarray, least: float, out: ndarray, coarse: ndarray) -> None:
    """A block for each weight: the node's candidates times the weight, in a basis of the aggregate's own.

    That basis is orthonormal, and lacks a candidate whose new part has a squared size below `least` of its
    whole. `coarse` starts as zeros, and gets the candidates in that basis.
    """
    starts, columns, values = weights
    nodes, height, width = candidates.shape
    gram = np.empty((width, width), candidates.dtype)
    for i in range(nodes):
        gram[:] = 0
        for a in range(height):
            for p in range(width):
                for q in range(p, width):
                    gram[p, q] += candidates[i, a, p].conjugate() * candidates[i, a, q]
        for k in range(starts[i], starts[i + 1]):
            for p in range(width):
                for q in range(p, width):
                    coarse[columns[k], p, q] += values[k] ** 2 * gram[p, q]
    inverses = np.zeros((coarse.shape[0], width))
    for j in range(coarse.shape[0]):
        R = coarse[j]
        for p in range(width):
            whole = R[p, p].real
            for s in range(p):
                for q in range(p, width):
                    R[p, q] -= R[s, p].conjugate() * R[s, q]
            if R[p, p].real > least * whole:
                inverses[j, p] = 1 / np.sqrt(R[p, p].real)
            for q in range(p, width):
                R[p, q] *= inverses[j, p]
    for i in range(nodes):
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            for q in range(width):
                for a in range(height):
                    rest = values[k] * candidates[i, a, q]
                    for p in range(q):
                        rest -= out[k, a, p] * coarse[j, p, q]
                    out[k, a, q] = rest * inverses[j, q]


@in_place_kernel
def multiply_turned(blocks: Rows, X: ndarray, out: ndarray, lanes: Columns) -> None:
    """out[i] = Σ Aᵢⱼᵀ X[j]: each block is transposed where it stands. The values have a block's width."""
    starts, columns, values = blocks
    side = np.uint64(len(lanes))
    for i in range(out.shape[0]):
        total = zeros(out, lanes)
        for k in range(starts[i], starts[i + 1]):
            part = zeros(out, lanes)
            for c in range(side):
                part = add_scaled(part, X[columns[k], c], load(values, k * side + c, lanes))
            total = total + part
        store(out, i, lanes, total)
