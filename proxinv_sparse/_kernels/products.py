"""Products of a CSR matrix with the columns `lanes` of row-major blocks."""

from numpy import ndarray

from .lanes import add_scaled, load, product_error, scaled, store, times_i, zeros
from .rows import Columns, Rows, row_product
from .sharing import Share, claim, shared_kernel


@shared_kernel
def multiply_add(
    share: Share, rows: Rows, X: ndarray, out: ndarray, B: ndarray, a: float, b: float, lanes: Columns
) -> None:
    """out = a A X + b B, where `out` may be `B`. If b is 0, B is not read."""
    _, _, first, last = claim(share)
    for i in range(first, last):
        added = scaled(b, load(B, i, lanes)) if b else zeros(out, lanes)
        store(out, i, lanes, add_scaled(added, a, row_product(rows, i, X, lanes)))


@shared_kernel
def multiply_shifted(
    share: Share, rows: Rows, X: ndarray, out: ndarray, dots: ndarray, shift: float, lanes: Columns
) -> None:
    """out = (A + shift I) X. `dots` gets each part's column sums of X * out, real by real."""
    _, part, first, last = claim(share)
    dot = zeros(out, lanes)
    for i in range(first, last):
        own = load(X, i, lanes)
        total = add_scaled(row_product(rows, i, X, lanes), shift, own)
        store(out, i, lanes, total)
        dot = dot + own * total
    store(dots, part, lanes, dot)


@shared_kernel
def compensated_residual(
    share: Share, rows: Rows, X: ndarray, out: ndarray, B: ndarray, lanes: Columns
) -> None:
    """out = B - A X, summed in twice the working precision and rounded once."""
    _, _, first, last = claim(share)
    starts, columns, values = rows
    for i in range(first, last):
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
