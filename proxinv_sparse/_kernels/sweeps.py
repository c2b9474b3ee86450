"""Sweeps over triangles: the two halves of a V-cycle level, and solves with a sparse factor."""

from numpy import ndarray

from .jit import in_place_kernel, strict_kernel
from .lanes import add_scaled, load, scaled, store, zeros
from .rows import Columns, Rows, row_product


@in_place_kernel
def smooth_and_restrict(
    lower: Rows,
    upper: Rows,
    inverse_diagonal: ndarray,
    prolongation: Rows,
    B: ndarray,
    X: ndarray,
    coarse: ndarray,
    lanes: Columns,
) -> None:
    """One forward Gauss-Seidel sweep from X = 0, then coarse = Pᴴ(B - A X).

    From a zero guess the sweep needs only the lower triangle and its residual only the upper one.
    """
    for i in range(X.shape[0]):
        total = load(B, i, lanes) - row_product(lower, i, X, lanes)
        store(X, i, lanes, scaled(inverse_diagonal[i], total))
    for i in range(coarse.shape[0]):
        store(coarse, i, lanes, zeros(coarse, lanes))
    starts, targets, weights = prolongation
    for i in range(X.shape[0]):
        total = row_product(upper, i, X, lanes)
        for k in range(starts[i], starts[i + 1]):
            row = targets[k]
            store(coarse, row, lanes, add_scaled(load(coarse, row, lanes), -weights[k].conjugate(), total))


@in_place_kernel
def prolong_and_smooth(
    lower: Rows,
    upper: Rows,
    inverse_diagonal: ndarray,
    prolongation: Rows,
    B: ndarray,
    X: ndarray,
    coarse: ndarray,
    lanes: Columns,
) -> None:
    """X += P coarse, then one backward Gauss-Seidel sweep."""
    for i in range(X.shape[0]):
        store(X, i, lanes, load(X, i, lanes) + row_product(prolongation, i, coarse, lanes))
    for i in range(X.shape[0] - 1, -1, -1):
        total = load(B, i, lanes) - row_product(lower, i, X, lanes)
        # The upper triangle is stored farthest first, so the value just written is needed last.
        store(X, i, lanes, scaled(inverse_diagonal[i], total - row_product(upper, i, X, lanes)))


@in_place_kernel
def residual(lower: Rows, upper: Rows, diagonal: ndarray, B: ndarray, X: ndarray, lanes: Columns) -> None:
    """B -= A X"""
    for i in range(X.shape[0]):
        total = row_product(lower, i, X, lanes) + row_product(upper, i, X, lanes)
        store(B, i, lanes, load(B, i, lanes) - add_scaled(total, diagonal[i], load(X, i, lanes)))


@strict_kernel
def solve_triangle(
    triangle: Rows, inverse_diagonal: ndarray, forward: bool, X: ndarray, lanes: Columns
) -> None:
    """X = T⁻¹X for a triangle stored by columns, with zeros in place of its diagonal."""
    starts, rows, values = triangle
    size = X.shape[0]
    for step in range(size):
        j = step if forward else size - 1 - step
        known = add_scaled(zeros(X, lanes), inverse_diagonal[j], load(X, j, lanes))
        store(X, j, lanes, known)
        for k in range(starts[j], starts[j + 1]):
            store(X, rows[k], lanes, add_scaled(load(X, rows[k], lanes), -values[k], known))


@strict_kernel
def solve_triangle_adjoint(
    triangle: Rows, inverse_diagonal: ndarray, forward: bool, X: ndarray, lanes: Columns
) -> None:
    """X = T⁻ᴴX for the same storage."""
    starts, rows, values = triangle
    size = X.shape[0]
    for step in range(size):
        j = step if forward else size - 1 - step
        total = load(X, j, lanes)
        for k in range(starts[j], starts[j + 1]):
            total = add_scaled(total, -values[k].conjugate(), load(X, rows[k], lanes))
        store(X, j, lanes, add_scaled(zeros(X, lanes), inverse_diagonal[j].conjugate(), total))
