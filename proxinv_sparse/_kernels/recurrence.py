"""The few numbers that CG keeps for each column. NumPy would spend a small product's time on them."""

import numpy as np
from numpy import ndarray

from .jit import in_place_kernel, strict_kernel

# Past this fall of gᴴz, the recurrence has long parted from the true residual.
_DEEPEST_FALL = 1e-36


@strict_kernel
def quotients(top: ndarray, bottom: ndarray, live: ndarray) -> ndarray:
    """top / bottom in the live columns where bottom is positive, and 0 in the others."""
    out = np.zeros(top.size)
    for j in range(out.size):
        if live[j] and bottom[j] > 0:
            out[j] = top[j] / bottom[j]
    return out


@in_place_kernel
def update_gains(alpha: ndarray, beta: ndarray, gain: ndarray, null_gain: ndarray) -> bool:
    """A component of g that is 1 throughout stands at `gain` in p and at `null_gain` in Δ.

    Returns whether gᴴz rose in some column.
    """
    rising = False
    for j in range(gain.size):
        null_gain[j] += alpha[j] * gain[j]
        gain[j] = 1 + beta[j] * gain[j]
        rising |= beta[j] > 1
    return rising


@in_place_kernel
def mark_stuck(
    stuck: ndarray,
    live: ndarray,
    alpha: ndarray,
    rho: ndarray,
    first_rho: ndarray,
    gradient_squares: ndarray,
    noise: ndarray,
) -> bool:
    """Mark the live columns that could not move, or whose g is only rounding. Returns whether any is."""
    some = False
    for j in range(stuck.size):
        vanished = gradient_squares[j] <= noise[j] * noise[j] or not rho[j] > _DEEPEST_FALL * first_rho[j]
        stuck[j] = live[j] and (stuck[j] or vanished or not alpha[j] > 0)
        some |= stuck[j]
    return some
