"""Scale a matrix by least squares on the logarithms of its entries (Curtis and Reid)."""

import numpy as np
from numpy import ndarray

from .jit import kernel, reordering_in_place_kernel, strict_kernel

# The iterations of CG in each pass, and the fall of its squared residual that ends them sooner.
_MOST_ITERATIONS, _SETTLED = 40, 1e-10
# An entry this many bits below the largest of both its row and its column counts for a quarter.
_FAINT_BITS = 6.0


@reordering_in_place_kernel
def _eliminate_rows(
    starts: ndarray, columns: ndarray, weights: ndarray, shares: ndarray, c: ndarray, out: ndarray
) -> None:
    """Take from `out` what the best row exponents for c answer. `shares` are one over the rows' weights."""
    for i in range(shares.size):
        total = 0.0
        for k in range(starts[i], starts[i + 1]):
            total += weights[k] * c[columns[k]]
        total *= shares[i]
        for k in range(starts[i], starts[i + 1]):
            out[columns[k]] -= weights[k] * total


@kernel
def fit_exponents(
    starts: ndarray, columns: ndarray, weights: ndarray, logs: ndarray, r: ndarray, c: ndarray
) -> None:
    """Move r and c towards the minimum of Σ wᵢⱼ (logᵢⱼ + rᵢ + cⱼ)², by CG on c."""
    diagonal, inverse, shares = np.zeros(c.size), np.zeros(c.size), np.zeros(r.size)
    g, p, image = np.zeros(c.size), np.zeros(c.size), np.zeros(c.size)
    _fit_rows(starts, columns, weights, logs, r, c, shares)
    for i in range(r.size):
        for k in range(starts[i], starts[i + 1]):
            diagonal[columns[k]] += weights[k]
            g[columns[k]] += weights[k] * (r[i] + c[columns[k]] + logs[k])
    rho = turn = 0.0
    for j in range(c.size):
        inverse[j] = 1 / diagonal[j] if diagonal[j] else 0.0
        rho += g[j] * g[j] * inverse[j]
    settled = _SETTLED * max(rho, 1.0)
    for _ in range(_MOST_ITERATIONS):
        if rho <= settled:
            break
        for j in range(c.size):
            p[j] = turn * p[j] - g[j] * inverse[j]
            image[j] = diagonal[j] * p[j]
        _eliminate_rows(starts, columns, weights, shares, p, image)
        curvature = 0.0
        for j in range(c.size):
            curvature += p[j] * image[j]
        if not curvature > 0:
            break
        step, previous, rho = rho / curvature, rho, 0.0
        for j in range(c.size):
            c[j] += step * p[j]
            g[j] += step * image[j]
            rho += g[j] * g[j] * inverse[j]
        turn = rho / previous
    _fit_rows(starts, columns, weights, logs, r, c, shares)


@reordering_in_place_kernel
def _fit_rows(
    starts: ndarray,
    columns: ndarray,
    weights: ndarray,
    logs: ndarray,
    r: ndarray,
    c: ndarray,
    shares: ndarray,
) -> None:
    """The best r for this c, and one over the weight of each row."""
    for i in range(r.size):
        total = weight = 0.0
        for k in range(starts[i], starts[i + 1]):
            total += weights[k] * (c[columns[k]] + logs[k])
            weight += weights[k]
        shares[i] = 1 / weight if weight else 0.0
        r[i] = -total * shares[i]


@strict_kernel
def weigh_down_faint(
    starts: ndarray, columns: ndarray, weights: ndarray, logs: ndarray, r: ndarray, c: ndarray
) -> None:
    """Entries that are mere rounding would pull the fit off."""
    peaks = np.zeros(c.size)
    for j in range(c.size):
        peaks[j] = -np.inf
    for i in range(r.size):
        for k in range(starts[i], starts[i + 1]):
            peaks[columns[k]] = max(peaks[columns[k]], logs[k] + r[i] + c[columns[k]])
    for i in range(r.size):
        peak = -np.inf
        for k in range(starts[i], starts[i + 1]):
            peak = max(peak, logs[k] + r[i] + c[columns[k]])
        for k in range(starts[i], starts[i + 1]):
            gap = (min(peak, peaks[columns[k]]) - (logs[k] + r[i] + c[columns[k]])) / _FAINT_BITS
            weights[k] = 1 / (1 + gap * gap) ** 2
