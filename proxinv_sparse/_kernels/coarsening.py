"""The passes over a matrix that building a multigrid level takes."""

import numpy as np
from numpy import ndarray

from .jit import strict_kernel, tuple_kernel
from .lanes import add_scaled, load, store, zeros
from .rows import Columns, Rows


@strict_kernel
def multiply_sparse(left: Rows, right: Rows, out: Rows, places: ndarray, first: int, lanes: Columns) -> int:
    """Rows of left @ right from `first` on, while `out` has room (Gustavson). Returns the first row not done.

    The entries of `right` and `out` are short row vectors. `places` has a -1 for each of their columns.
    """
    starts, columns, values = left
    right_starts, right_columns, right_values = right
    out_starts, out_columns, out_values = out
    end = np.int64(out_starts[first])
    for i in range(first, starts.size - 1):
        begin = end
        if begin + places.size > out_columns.size:
            return i
        for k in range(starts[i], starts[i + 1]):
            j, factor = columns[k], values[k]
            for at in range(right_starts[j], right_starts[j + 1]):
                column = right_columns[at]
                place = places[column]
                if place < begin:
                    place = places[column] = end
                    out_columns[np.uint64(end)] = column
                    total = zeros(out_values, lanes)
                    end += 1
                else:
                    total = load(out_values, place, lanes)
                store(out_values, place, lanes, add_scaled(total, factor, load(right_values, at, lanes)))
        out_starts[i + 1] = end
    return starts.size - 1


@strict_kernel
def without_weak(rows: Rows, threshold: float, out: Rows) -> None:
    """Move weak couplings to the diagonal, which keeps the row sums.

    A coupling is weak below `threshold` times the geometric mean of the largest in its row and its column.
    Every row keeps its own largest, or constants would not be interpolated to it.
    """
    starts, columns, values = rows
    out_starts, out_columns, out_values = out
    roots = np.zeros(starts.size - 1)
    for i in range(roots.size):
        largest = 0.0
        for k in range(starts[i], starts[i + 1]):
            largest = max(largest, abs(values[k]) * (columns[k] != i))
        roots[i] = np.sqrt(largest)
    end = 0
    for i in range(roots.size):
        diagonal = end
        out_columns[diagonal], out_values[diagonal] = i, 0
        end += 1
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            if j == i or abs(values[k]) < roots[i] * min(threshold * roots[j], 0.5 * roots[i]):
                out_values[diagonal] += values[k]
            else:
                out_columns[end], out_values[end] = j, values[k]
                end += 1
        out_starts[i + 1] = end


@tuple_kernel
def node_graph(
    starts: ndarray, columns: ndarray, nodes: ndarray, members: ndarray
) -> tuple[ndarray, ndarray]:
    """Which nodes are coupled. `nodes` gives each unknown's node, and `members` each node's unknowns."""
    node_starts, neighbours = np.zeros(members.shape[0] + 1, np.int32), np.empty(columns.size, np.int32)
    seen_by = np.full(members.shape[0], -1, np.int32)
    end = 0
    for node in range(members.shape[0]):
        for member in range(members.shape[1]):
            i = members[node, member]
            for k in range(starts[i], starts[i + 1]):
                other = nodes[columns[k]]
                if seen_by[other] != node:
                    seen_by[other], neighbours[end] = node, other
                    end += 1
        node_starts[node + 1] = end
    return node_starts, neighbours[:end]


@strict_kernel
def scale_and_add_rows(target: Rows, factors: ndarray, added: Rows) -> None:
    """target = diag(factors) target + added, where `added` has at most one entry to a row."""
    starts, columns, values = target
    added_starts, added_columns, added_values = added
    for i in range(factors.size):
        first = added_starts[i]
        for k in range(starts[i], starts[i + 1]):
            matches = first < added_starts[i + 1] and added_columns[first] == columns[k]
            for j in range(values.shape[1]):
                values[k, j] *= factors[i]
                if matches:
                    values[k, j] += added_values[first, j]
