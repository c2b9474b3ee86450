"""Products of a CSR matrix with the columns `lanes` of row-major blocks."""

from numpy import ndarray

from .jit import in_place_kernel
from .lanes import add_scaled, load, product_error, scaled, store, times_i, zeros
from .rows import Columns, Rows, row_product


@in_place_kernel
def multiply(rows: Rows, X: ndarray, out: ndarray, lanes: Columns) -> None:
    """out = A X"""
    for i in range(out.shape[0]):
        store(out, i, lanes, row_product(rows, i, X, lanes))


@in_place_kernel
def multiply_add(
    rows: Rows, X: ndarray, out: ndarray, B: ndarray, a: float, b: float, lanes: Columns
) -> None:
    """out = a A X + b B, where `out` may be `B`."""
    for i in range(out.shape[0]):
        total = row_product(rows, i, X, lanes)
        store(out, i, lanes, add_scaled(scaled(b, load(B, i, lanes)), a, total))


@in_place_kernel
def multiply_shifted(
    rows: Rows, X: ndarray, out: ndarray, dots: ndarray, shift: float, lanes: Columns
) -> None:
    """out = (A + shift I) X. The one row of `dots` gets the column sums of X * out, part by part."""
    dot = zeros(out, lanes)
    for i in range(out.shape[0]):
        own = load(X, i, lanes)
        total = add_scaled(row_product(rows, i, X, lanes), shift, own)
        store(out, i, lanes, total)
        dot = dot + own * total
    store(dots, 0, lanes, dot)


@in_place_kernel
def compensated_residual(rows: Rows, X: ndarray, out: ndarray, B: ndarray, lanes: Columns) -> None:
    """out = B - A X, summed in twice the working precision and rounded once."""
    starts, columns, values = rows
    for i in range(out.shape[0]):
        high = load(B, i, lanes)
        low = zeros(out, lanes)
        for k in range(starts[i], starts[i + 1]):
            factor = -values[k].real
            x = load(X, columns[k], lanes)
            for _ in range(2 if values[k].imag != 0 else 1):
                term = scaled(factor, x)
                total = high + term
                absorbed = total - high
                lost = (high - (total - absorbed)) + (term - absorbed)
                low = low + (lost + product_error(factor, x, term))
                high = total
                factor = -values[k].imag
                x = times_i(x)
        store(out, i, lanes, high + low)
