"""Single passes over a CSR matrix with sorted rows: sizes, symmetry, scaling and graph shape."""

import numpy as np
from numpy import ndarray

from .jit import in_place_kernel, strict_kernel, tuple_kernel
from .rows import Rows
from .sharing import Share, claim, reordering_shared_kernel, shared_kernel


@in_place_kernel
def measure(rows: Rows, by_column: ndarray) -> tuple[float, float, float, float]:
    """Bounds from below and above on the 2-norm, the longest row or column, and the sum of all |aᵢⱼ|.

    `by_column` has three zeros for each column, and gets its 1-norm, squared 2-norm and length.
    """
    starts, columns, values = rows
    row_sum = column_sum = square = whole = longest = 0.0
    for i in range(starts.size - 1):
        total = squares = 0.0
        for k in range(starts[i], starts[i + 1]):
            size, j = abs(values[k]), columns[k]
            total += size
            squares += size * size
            by_column[j, 0] += size
            by_column[j, 1] += size * size
            by_column[j, 2] += 1.0
        row_sum, square = max(row_sum, total), max(square, squares)
        longest = max(longest, float(starts[i + 1] - starts[i]))
    for j in range(by_column.shape[0]):
        column_sum, square = max(column_sum, by_column[j, 0]), max(square, by_column[j, 1])
        longest = max(longest, by_column[j, 2])
        whole += by_column[j, 0]
    return square**0.5, (row_sum * column_sum) ** 0.5, longest, whole


@reordering_shared_kernel
def survey_rows(share: Share, rows: Rows, diagonal: ndarray, peaks: ndarray, sizes: ndarray) -> None:
    """Each row's diagonal entry and largest magnitude.

    `sizes` gets each part's largest squared 2-norm, 1-norm and length of a row, and its sum of all |aᵢⱼ|.
    """
    _, part, first, last = claim(share)
    starts, columns, values = rows
    row_sum = square = whole = longest = 0.0
    for i in range(first, last):
        total = squares = peak = 0.0
        diagonal[i] = 0
        for k in range(starts[i], starts[i + 1]):
            size = abs(values[k])
            total, squares, peak = total + size, squares + size * size, max(peak, size)
            if columns[k] == i:
                diagonal[i] = values[k]
        peaks[i], whole = peak, whole + total
        row_sum, square = max(row_sum, total), max(square, squares)
        longest = max(longest, float(starts[i + 1] - starts[i]))
    sizes[part, 0], sizes[part, 1], sizes[part, 2], sizes[part, 3] = square, row_sum, longest, whole


@shared_kernel
def semidefinite_defects(
    share: Share, rows: Rows, roots: ndarray, give_up: float, passed: ndarray, defects: ndarray
) -> None:
    """Each part's largest |aᵢⱼ - conj(aⱼᵢ)| and off-diagonal |aᵢⱼ|, over the `roots` of |aᵢᵢ aⱼⱼ|.

    A semidefinite matrix has 0 and at most 1. A part stops once the first passes `give_up`. A thread visits
    rows in order, and so meets mirrors in order: its row of `passed`, zero at first, counts those behind it.
    """
    seat, part, first, last = claim(share)
    starts, columns, values = rows
    asymmetry = coupling = 0.0
    behind, one = passed[seat], np.uint64(1)
    for i in range(first, last):
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            at, end = np.uint64(starts[j] + behind[j]), starts[j + one]
            while at < end and columns[at] < np.uint64(i):
                at += one
            difference = values[k]
            if at < end and columns[at] == np.uint64(i):
                difference -= values[at].conjugate()
                at += one
            behind[j] = at - starts[j]
            scale = roots[i] * roots[j]
            if abs(difference) > asymmetry * scale:
                asymmetry = abs(difference) / scale
            if abs(values[k]) * (j != i) > coupling * scale:
                coupling = abs(values[k]) / scale
        if asymmetry > give_up:
            break
    defects[part, 0], defects[part, 1] = asymmetry, coupling


@shared_kernel
def copy_tidy_rows(
    share: Share, rows: Rows, width: int, out_columns: ndarray, out: ndarray, is_tidy: ndarray
) -> None:
    """Copy rows that nobody has checked. Tidy ones are in bounds, sorted, finite and not zero."""
    _, part, first, last = claim(share)
    starts, columns, values = rows
    tidy = True
    for i in range(first, last):
        if not 0 <= starts[i] <= starts[i + 1] <= values.size:
            return
        previous = np.int64(-1)
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            column, value = np.int64(columns[k]), values[k]
            tidy &= bool((column > previous) & (value != 0) & (value - value == 0))
            out_columns[k], out[k], previous = column, value, column
        tidy &= bool(previous < width)
    is_tidy[part] = tidy


@shared_kernel
def shift_diagonal(share: Share, rows: Rows, shifts: ndarray, out: ndarray) -> None:
    """The values of A + diag(shifts), for an A that stores all its diagonal."""
    _, _, first, last = claim(share)
    starts, columns, values = rows
    for i in range(first, last):
        shift = shifts[i]
        for k in range(starts[i], starts[i + 1]):
            out[k] = values[k] + (shift if columns[k] == i else 0.0)


@tuple_kernel
def equilibrate(starts: ndarray, columns: ndarray, values: ndarray, width: int) -> tuple[ndarray, ndarray]:
    """Row and column factors that bring every row's and column's largest entry near 1 (Ruiz)."""
    row_factors, column_factors = np.ones(starts.size - 1), np.ones(width)
    for _ in range(40):
        column_peaks = np.zeros(width)
        settled = True
        for i in range(row_factors.size):
            peak = 0.0
            for k in range(starts[i], starts[i + 1]):
                j = columns[k]
                size = max(abs(values[k].real), abs(values[k].imag)) * row_factors[i] * column_factors[j]
                peak = max(peak, size)
                column_peaks[j] = max(column_peaks[j], size)
            if peak > 0:
                row_factors[i] /= peak**0.5
                settled &= peak > 0.25
        for j in range(width):
            if column_peaks[j] > 0:
                column_factors[j] /= column_peaks[j] ** 0.5
                settled &= column_peaks[j] > 0.25
        if settled:
            break
    return row_factors, column_factors


@in_place_kernel
def rescale(rows: Rows, row_factors: ndarray, column_factors: ndarray, out: ndarray) -> None:
    starts, columns, values = rows
    for i in range(row_factors.size):
        for k in range(starts[i], starts[i + 1]):
            out[k] = values[k] * row_factors[i] * column_factors[columns[k]]


@tuple_kernel
def transpose_square(starts: ndarray, columns: ndarray, values: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """The sorted rows of the adjoint."""
    ends, rows, moved = np.zeros(starts.size + 1, starts.dtype), np.empty_like(columns), np.empty_like(values)
    for j in columns:
        ends[j + np.uint64(2)] += 1
    for j in range(2, ends.size):
        ends[j] += ends[j - 1]
    for i in range(starts.size - 1):
        for k in range(starts[i], starts[i + 1]):
            j = columns[k] + np.uint64(1)
            rows[ends[j]], moved[ends[j]] = i, values[k].conjugate()
            ends[j] += 1
    return ends[:-1], rows, moved


@tuple_kernel
def augment(
    matrix: tuple[ndarray, ndarray, ndarray], adjoint: tuple[ndarray, ndarray, ndarray], weight: float
) -> tuple[ndarray, ndarray, ndarray]:
    """The sorted rows of [[weight I, M], [Mᴴ, -weight I]]."""
    height, width = matrix[0].size - 1, adjoint[0].size - 1
    starts = np.zeros(height + width + 1, np.int64)
    columns = np.empty(2 * matrix[2].size + height + width, np.int64)
    values = np.empty(columns.size, matrix[2].dtype)
    at = 0
    for i in range(height):
        columns[at], values[at] = i, weight
        at += 1
        for k in range(matrix[0][i], matrix[0][i + 1]):
            columns[at], values[at] = height + np.int64(matrix[1][k]), matrix[2][k]
            at += 1
        starts[i + 1] = at
    for j in range(width):
        for k in range(adjoint[0][j], adjoint[0][j + 1]):
            columns[at], values[at] = adjoint[1][k], adjoint[2][k]
            at += 1
        columns[at], values[at] = height + j, -weight
        at += 1
        starts[height + j + 1] = at
    return starts, columns, values


@tuple_kernel
def add_diagonal(
    starts: ndarray, columns: ndarray, values: ndarray, shifts: ndarray
) -> tuple[ndarray, ndarray, ndarray]:
    """The sorted rows of A + diag(shifts), with an entry in every place on the diagonal."""
    new_starts = np.zeros(starts.size, np.int64)
    new_columns = np.empty(columns.size + shifts.size, np.int64)
    new_values = np.empty(new_columns.size, values.dtype)
    at = 0
    for i in range(shifts.size):
        k, end = np.int64(starts[i]), np.int64(starts[i + 1])
        while k < end and columns[k] < i:
            new_columns[at], new_values[at] = columns[k], values[k]
            at, k = at + 1, k + 1
        new_columns[at], new_values[at] = i, shifts[i]
        if k < end and columns[k] == i:
            new_values[at] += values[k]
            k += 1
        at += 1
        while k < end:
            new_columns[at], new_values[at] = columns[k], values[k]
            at, k = at + 1, k + 1
        new_starts[i + 1] = at
    return new_starts, new_columns[:at], new_values[:at]


@in_place_kernel
def breadth_first(
    starts: ndarray, columns: ndarray, hub: int, labels: ndarray, queue: ndarray
) -> tuple[int, float, float]:
    """Walk a square pattern level by level, not passing through rows longer than `hub`.

    `labels`, -1 at first, get each node's component. Returns the greatest depth, and two sums over the
    components that track a factor's entries and operations: the nodes of a level that reach the next are a
    separator, and a factor is dense on it.
    """
    size = starts.size - 1
    component = deepest = head = tail = 0
    entries = operations = 0.0
    for seed in range(size):
        if labels[seed] >= 0:
            continue
        first, depth, widest = tail, 0, 1
        labels[seed], queue[tail] = size, seed  # until its component is known, a label is size + depth
        tail += 1
        while head < tail:
            level_end, depth, width = tail, depth + 1, 0
            for at in range(head, level_end):
                i, reaches = np.uint32(queue[at]), False
                if starts[i + 1] - starts[i] > hub:
                    continue
                for k in range(starts[i], starts[i + 1]):
                    if labels[columns[k]] < 0:
                        labels[columns[k]], queue[tail] = size + depth, columns[k]
                        tail += 1
                    reaches |= labels[columns[k]] == size + depth
                width += reaches
            head, widest = level_end, max(widest, width)
        for at in range(first, tail):
            labels[queue[at]] = component
        component, deepest = component + 1, max(deepest, depth)
        entries += float(widest) * widest
        operations += float(widest) * widest * widest
    return deepest, entries, operations


@strict_kernel
def take_diagonal(starts: ndarray, columns: ndarray, values: ndarray) -> ndarray:
    """Return the diagonal and leave zeros in its place. Rows need not be sorted."""
    diagonal = np.zeros(starts.size - 1, values.dtype)
    for i in range(diagonal.size):
        for k in range(starts[i], starts[i + 1]):
            if columns[k] == i:
                diagonal[i], values[k] = values[k], 0
    return diagonal


@strict_kernel
def linked_sets(starts: ndarray, columns: ndarray, values: ndarray, width: int, least: float) -> int:
    """Into how many sets the rows and columns fall, if each entry of at least this size links its two."""
    parents, count = np.empty(starts.size - 1 + width, np.int64), starts.size - 1 + width
    for node in range(count):
        parents[node] = node
    for i in range(starts.size - 1):
        for k in range(starts[i], starts[i + 1]):
            if abs(values[k].real) + abs(values[k].imag) >= least:
                a, b = np.int64(width + i), np.int64(columns[k])
                while parents[a] != a:
                    parents[a] = a = parents[parents[a]]
                while parents[b] != b:
                    parents[b] = b = parents[parents[b]]
                if a != b:
                    parents[max(a, b)], count = min(a, b), count - 1
    return count
