"""A factor L D Vᴴ in dense panels of columns, and Takahashi's recurrence for the inverse on its pattern.

Panel s holds the columns from first[s] on, in the rows rows[starts[s]:starts[s + 1]], which begin with its
own. `values` has a side for L and, unless the matrix is Hermitian, one for V. They begin as the lower parts
of the matrix and of its adjoint, and end as those of the inverse and of its adjoint.
"""

import numpy as np
from numpy import ndarray

from .jit import in_place_kernel, kernel
from .rows import Rows

#: first, starts, rows, where each panel's values begin, and the panel of each column.
Panels = tuple[ndarray, ndarray, ndarray, ndarray, ndarray]

# A product of fewer terms than this is over before BLAS has begun.
_SMALL_PRODUCT = 2000
# BLAS shares out a product of more terms than the first. On a busy machine its threads then wait for each
# other, so up to the second a product is cut into strips that it leaves on one thread.
_UNSHARED_PRODUCT, _WORTH_SHARING = 2**18, 2**25


@in_place_kernel
def find_rows(
    graph: tuple[ndarray, ndarray],
    first: ndarray,
    owner: ndarray,
    starts: ndarray,
    rows: ndarray,
    work: ndarray,
) -> bool:
    """Each panel's rows, unsorted: the graph's and those of its children. False if `rows` is too short.

    `work` has three rows of -1: a mark for each row, and each panel's first child and next sibling.
    """
    end = 0
    for s in range(first.size - 1):
        if end + owner.size - first[s] > rows.size:
            return False
        for j in range(first[s], first[s + 1]):
            rows[end], end = j, end + 1
        below, child = end, work[1, s]
        for q in range(graph[0][first[s]], graph[0][first[s + 1]]):
            i = graph[1][q]
            if i >= first[s + 1] and work[0, i] != s:
                work[0, i], rows[end], end = s, i, end + 1
        while child >= 0:
            for q in range(starts[child], starts[child + 1]):
                i = rows[q]
                if i >= first[s + 1] and work[0, i] != s:
                    work[0, i], rows[end], end = s, i, end + 1
            child = work[2, child]
        starts[s + 1], nearest = end, owner.size
        for q in range(below, end):
            nearest = min(nearest, rows[q])
        if end > below:
            work[2, s], work[1, owner[nearest]] = work[1, owner[nearest]], s
    return True


@in_place_kernel
def _seek(rows: ndarray, low: int, high: int, row: int) -> int:
    """The place of `row` among those from `low` to `high`. It is most often the first."""
    while rows[low] != row and low + 1 < high:
        middle = (low + 1 + high) // 2
        low, high = (middle, high) if rows[middle] <= row else (low, middle)
    return low


@in_place_kernel
def _place(panels: Panels, i: int, j: int) -> int:
    first, starts, rows, offsets, owner = panels
    s = owner[j]
    row = _seek(rows, starts[s], starts[s + 1], i) - starts[s]
    return offsets[s] + row * (first[s + 1] - first[s]) + j - first[s]


@in_place_kernel
def load(panels: Panels, values: ndarray, matrix: Rows) -> None:
    for i in range(matrix[0].size - 1):
        for q in range(matrix[0][i], matrix[0][i + 1]):
            j = np.int64(matrix[1][q])
            if i >= j:
                values[0, _place(panels, i, j)] = matrix[2][q]
            if i <= j and values.shape[0] == 2:
                values[1, _place(panels, j, i)] = np.conj(matrix[2][q])


@kernel
def _panel(panels: Panels, values: ndarray, side: int, s: int) -> ndarray:
    first, starts, _, offsets, _ = panels
    return values[side][offsets[s] : offsets[s + 1]].reshape(
        starts[s + 1] - starts[s], first[s + 1] - first[s]
    )


@in_place_kernel
def _strip(height: int, terms_per_row: int) -> int:
    return height if height * terms_per_row > _WORTH_SHARING else max(_UNSHARED_PRODUCT // terms_per_row, 1)


@kernel
def _product(A: ndarray, B: ndarray) -> ndarray:
    if A.size * B.shape[1] > _SMALL_PRODUCT:
        C, strip = np.empty((A.shape[0], B.shape[1]), A.dtype), _strip(A.shape[0], B.size)
        for start in range(0, A.shape[0], strip):
            np.dot(A[start : start + strip], B, C[start : start + strip])
        return C
    C = np.zeros((A.shape[0], B.shape[1]), A.dtype)
    for i in range(A.shape[0]):
        for k in range(A.shape[1]):
            for j in range(B.shape[1]):
                C[i, j] += A[i, k] * B[k, j]
    return C


@kernel
def _adjoint(A: ndarray) -> ndarray:
    B = np.empty((A.shape[1], A.shape[0]), A.dtype)
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            B[j, i] = np.conj(A[i, j])
    return B


@in_place_kernel
def _subtract(C: ndarray, B: ndarray) -> None:
    for i in range(B.shape[0]):
        for j in range(B.shape[1]):
            C[i, j] -= B[i, j]


@kernel
def _subtract_adjoint_product(C: ndarray, A: ndarray, B: ndarray) -> None:
    strip = _strip(A.shape[0], A.shape[1] * B.shape[1])
    for start in range(0, A.shape[0], strip):
        _subtract(C, _product(_adjoint(A[start : start + strip]), B[start : start + strip]))


@in_place_kernel
def _run(panels: Panels, begin: int, end: int, lines: ndarray) -> int:
    """How many rows from `begin` on are columns of one later panel. `lines` gets where it keeps each row.

    Entry (i, j) is then at lines[i] + j.
    """
    first, starts, rows, offsets, owner = panels
    t = owner[rows[begin]]
    count, at, width = 0, starts[t] - 1, first[t + 1] - first[t]
    for q in range(begin, end):
        at = _seek(rows, at + 1, starts[t + 1], rows[q])
        lines[q - begin] = offsets[t] + (at - starts[t]) * width - first[t]
        count += rows[q] < first[t + 1]
    return count


@kernel
def factor(
    panels: Panels, values: ndarray, pivots: ndarray, pinned: ndarray, tolerance: float, begin: int, end: int
) -> None:
    """Eliminate these panels. A pivot within `tolerance` of zero, or already `pinned`, is raised by 1."""
    first, starts, rows, _, _ = panels
    sides, lines = values.shape[0], np.empty(pivots.shape[1], np.int64)
    for s in range(begin, end):
        height, width = starts[s + 1] - starts[s], first[s + 1] - first[s]
        D, scaled = pivots[:, first[s] : first[s + 1]], np.empty(width, values.dtype)
        for j in range(width):
            for side in range(sides):
                own, other = _panel(panels, values, side, s), _panel(panels, values, sides - 1 - side, s)
                for k in range(j):
                    scaled[k] = D[side, k] * np.conj(other[j, k])
                for i in range(j, height):
                    total = own[i, j]
                    for k in range(j):
                        total -= own[i, k] * scaled[k]
                    own[i, j] = total
                if side == 0:
                    pinned[first[s] + j] |= abs(own[j, j]) <= tolerance
                    D[0, j] = (own[j, j] if sides == 2 else own[j, j].real) + pinned[first[s] + j]
                else:
                    D[1, j] = np.conj(D[0, j])
                for i in range(j + 1, height):
                    own[i, j] /= D[side, j]
        a = width
        while a < height:
            columns = rows[starts[s] + a :]
            count = _run(panels, starts[s] + a, starts[s + 1], lines)
            for side in range(sides):
                right = _adjoint(_panel(panels, values, sides - 1 - side, s)[a : a + count])
                for k in range(width):
                    for j in range(count):
                        right[k, j] *= D[side, k]
                update = _product(_panel(panels, values, side, s)[a:], right)
                for i in range(height - a):
                    for j in range(count):
                        values[side, lines[i] + columns[j]] -= update[i, j]
            a += count


@kernel
def forward(panels: Panels, values: ndarray, X: ndarray, begin: int, end: int) -> None:
    """X = L⁻¹X, as far as these panels go, for the `values` of one side."""
    first, starts, rows, offsets, _ = panels
    for s in range(begin, end):
        width = first[s + 1] - first[s]
        for i in range(1, starts[s + 1] - starts[s]):
            row = rows[starts[s] + i]
            for j in range(min(i, width)):
                entry = values[offsets[s] + i * width + j]
                for c in range(X.shape[1]):
                    X[row, c] -= entry * X[first[s] + j, c]


@kernel
def backward(panels: Panels, values: ndarray, X: ndarray, begin: int, end: int) -> None:
    """X = L⁻ᴴX, likewise."""
    first, starts, rows, offsets, _ = panels
    for s in range(end - 1, begin - 1, -1):
        width = first[s + 1] - first[s]
        for i in range(starts[s + 1] - starts[s] - 1, 0, -1):
            row = rows[starts[s] + i]
            for j in range(min(i, width)):
                entry = np.conj(values[offsets[s] + i * width + j])
                for c in range(X.shape[1]):
                    X[first[s] + j, c] -= entry * X[row, c]


@kernel
def invert(panels: Panels, values: ndarray, pivots: ndarray, begin: int, end: int) -> None:
    """Turn these panels into the inverse Z, as all later ones already are. For columns J above the rows R,

    Z[R, J] = -Z[R, R] L[R, J] L[J, J]⁻¹ and Z[J, J] = V[J, J]⁻ᴴ (D⁻¹L[J, J]⁻¹ - V[R, J]ᴴ Z[R, J]).
    """
    first, starts, rows, _, _ = panels
    sides, lines = values.shape[0], np.empty(pivots.shape[1], np.int64)
    for s in range(end - 1, begin - 1, -1):
        height, width = starts[s + 1] - starts[s], first[s + 1] - first[s]
        Y = np.zeros((sides, height, width), values.dtype)  # L[J, J]⁻¹ above -L[R, J] L[J, J]⁻¹
        for side in range(sides):
            own, top = _panel(panels, values, side, s), Y[side][:width]
            for i in range(width):
                top[i, i] = 1
                for k in range(i):
                    for j in range(k + 1):
                        top[i, j] -= own[i, k] * top[k, j]
            _subtract(Y[side][width:], _product(own[width:], top))
            for i in range(height):  # the sums below are formed with their sign changed
                for j in range(width):
                    own[i, j] = -top[i, j] / pivots[side, first[s] + i] if i < width else 0
        a = width
        while a < height:
            columns = rows[starts[s] + a :]
            count = _run(panels, starts[s] + a, starts[s + 1], lines)
            known = np.empty((height - a, count), values.dtype)
            for side in range(sides):
                for i in range(height - a):
                    for j in range(count):
                        known[i, j] = values[side, lines[i] + columns[j]]
                other = sides - 1 - side
                _subtract(_panel(panels, values, side, s)[a:], _product(known, Y[side][a : a + count]))
                mirrored = _panel(panels, values, other, s)[a:]
                _subtract_adjoint_product(mirrored, known[count:], Y[other][a + count :])
            a += count
        for side in range(sides):
            own = _panel(panels, values, side, s)
            corner = np.zeros((width, width), values.dtype)
            _subtract_adjoint_product(corner, Y[sides - 1 - side], own)
            for i in range(height):
                for j in range(width):
                    own[i, j] = corner[i, j] if i < width else -own[i, j]
        # One value for each entry, or the recurrence would magnify the rounding by which two differ.
        for side in range(sides):
            own, mirror = _panel(panels, values, side, s), _panel(panels, values, sides - 1 - side, s)
            for i in range(width):
                own[i, i] = own[i, i].real if sides == 1 else own[i, i]
                for j in range(i + 1):
                    mirror[j, i] = np.conj(own[i, j])


@in_place_kernel
def sandwich(
    panels: Panels,
    values: ndarray,
    left: Rows,
    right: Rows,
    pairs: tuple[ndarray, ndarray],
    found: ndarray,
    sizes: ndarray,
) -> None:
    """The entries of left Z rightᴴ at `pairs`, and the sums of the sizes of their terms."""
    for k in range(found.size):
        row, column = pairs[0][k], pairs[1][k]
        for p in range(left[0][row], left[0][row + 1]):
            for q in range(right[0][column], right[0][column + 1]):
                i, j = np.int64(left[1][p]), np.int64(right[1][q])
                entry = (
                    values[0, _place(panels, i, j)] if i >= j else np.conj(values[-1, _place(panels, j, i)])
                )
                term = left[2][p] * entry * np.conj(right[2][q])
                found[k] += term
                sizes[k] += abs(term)
