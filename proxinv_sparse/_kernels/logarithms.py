"""Scale a matrix by least squares on the logarithms of its entries (Curtis and Reid)."""

import numpy as np
from numpy import ndarray

from .jit import strict_kernel

# The iterations of CG in each pass, and the fall of its squared residual that ends them sooner.
_MOST_ITERATIONS, _SETTLED = 40, 1e-10
# An entry this many bits below the largest of both its row and its column counts for a quarter.
_FAINT_BITS = 6.0


@strict_kernel
def _eliminate_rows(
    starts: ndarray, columns: ndarray, weights: ndarray, logs: ndarray, c: ndarray, r: ndarray, out: ndarray
) -> None:
    """The best row exponents r for the column exponents c, and the gradient in c. No `logs` means zeros."""
    for j in range(out.size):
        out[j] = 0.0
    for i in range(r.size):
        total = weight = 0.0
        for k in range(starts[i], starts[i + 1]):
            total += weights[k] * (c[columns[k]] + (logs[k] if logs.size else 0.0))
            weight += weights[k]
        r[i] = -total / weight if weight else 0.0
        for k in range(starts[i], starts[i + 1]):
            out[columns[k]] += weights[k] * (r[i] + c[columns[k]] + (logs[k] if logs.size else 0.0))


@strict_kernel
def fit_exponents(
    starts: ndarray, columns: ndarray, weights: ndarray, logs: ndarray, r: ndarray, c: ndarray
) -> None:
    """Move r and c towards the minimum of Σ wᵢⱼ (logᵢⱼ + rᵢ + cⱼ)², by CG on c."""
    diagonal, g, p, image = np.zeros(c.size), np.zeros(c.size), np.zeros(c.size), np.zeros(c.size)
    for k in range(starts[-1]):
        diagonal[columns[k]] += weights[k]
    _eliminate_rows(starts, columns, weights, logs, c, r, g)
    previous = first = 0.0
    for _ in range(_MOST_ITERATIONS):
        rho = curvature = 0.0
        for j in range(c.size):
            rho += g[j] * g[j] / diagonal[j] if diagonal[j] else 0.0
        first = first or rho
        if rho <= _SETTLED * max(first, 1.0):
            break
        for j in range(c.size):
            p[j] = (rho / previous * p[j] if previous else 0.0) - (g[j] / diagonal[j] if diagonal[j] else 0.0)
        _eliminate_rows(starts, columns, weights, logs[:0], p, r, image)
        for j in range(c.size):
            curvature += p[j] * image[j]
        if not curvature > 0:
            break
        for j in range(c.size):
            c[j] += rho / curvature * p[j]
            g[j] += rho / curvature * image[j]
        previous = rho
    _eliminate_rows(starts, columns, weights, logs, c, r, g)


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
