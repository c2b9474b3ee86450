"""The two halves of a CG iteration, each between two products, for every column of a block at once.

Blocks arrive as their real views. `numbers` has a column for each of theirs, and these rows.
"""

import numpy as np
from numpy import ndarray

from .columns import add_multiples, dots, scale_and_add
from .jit import strict_kernel

# Squared norms of Δ, g, the misfit and p.
SOLUTION, GRADIENT, MISFIT, DIRECTION = range(4)
# gᴴz now and at first, pᴴH p, and α.
RHO, FIRST_RHO, CURVATURE, ALPHA = range(4, 8)
# A null component of g that is 1 throughout stands at GAIN in p and at NULL_GAIN in Δ.
GAIN, NULL_GAIN = range(8, 10)
# The rounding in g that does not depend on the misfit, and two flags.
FIXED_NOISE, LIVE, STUCK = range(10, 13)
# The greatest ‖Δ‖² so far. With a preconditioner Δ can overshoot by far, and keeps the rounding of that.
FARTHEST = 13
ROWS = 14

# Past this fall of gᴴz, the recurrence has long parted from the true residual.
_DEEPEST_FALL = 1e-36


@strict_kernel
def advance(
    P: ndarray,
    image: ndarray,
    solution: ndarray,
    remainder: ndarray,
    numbers: ndarray,
    factored: bool,
    shift: float,
    parts: int,
) -> bool:
    """Δ += α p and remainder -= α image. Returns whether some live column met no positive curvature.

    In factored form the remainder is the misfit, and the curvature is found here. Otherwise it is g.
    """
    width, flat = numbers.shape[1], False
    alpha, curvature = np.zeros(width), dots(image, image, parts) if factored else np.zeros(width)
    for j in range(width):
        if factored:
            numbers[CURVATURE, j] = curvature[j] + shift * numbers[DIRECTION, j]
        if numbers[LIVE, j] and numbers[CURVATURE, j] > 0:
            alpha[j] = numbers[RHO, j] / numbers[CURVATURE, j]
        else:
            flat |= numbers[LIVE, j] != 0
            numbers[STUCK, j], numbers[RHO, j] = 1.0, np.inf  # which makes the next β zero
        numbers[ALPHA, j] = alpha[j]
        numbers[NULL_GAIN, j] += alpha[j] * numbers[GAIN, j]
    moved, left = (
        add_multiples(solution, alpha, 1.0, P, parts),
        add_multiples(remainder, alpha, -1.0, image, parts),
    )
    for j in range(width):
        numbers[SOLUTION, j], numbers[MISFIT if factored else GRADIENT, j] = moved[j], left[j]
        numbers[FARTHEST, j] = max(numbers[FARTHEST, j], moved[j])
    return flat


@strict_kernel
def measure(
    G: ndarray, Z: ndarray, numbers: ndarray, changed: bool, plain: bool, noise: float, parts: int
) -> ndarray:
    """Returns the new gᴴz, and marks the columns where g is no more than its own rounding.

    `changed` says that ‖g‖ is out of date, `plain` that z is g, and `noise` times the misfit is the rounding.
    """
    squares = dots(G, G, parts) if changed else np.zeros(numbers.shape[1])
    rho = squares if plain else dots(G, Z, parts)
    for j in range(rho.size):
        if changed:
            numbers[GRADIENT, j] = squares[j]
        if plain:
            rho[j] = numbers[GRADIENT, j]
        if numbers[FIRST_RHO, j] == 0:
            numbers[FIRST_RHO, j] = rho[j]
        floor = noise * np.sqrt(numbers[MISFIT, j]) + numbers[FIXED_NOISE, j]
        if numbers[GRADIENT, j] <= floor * floor or not rho[j] > _DEEPEST_FALL * numbers[FIRST_RHO, j]:
            numbers[STUCK, j] = 1.0
    return rho


@strict_kernel
def turn(
    P: ndarray, G: ndarray, Z: ndarray, rho: ndarray, numbers: ndarray, factored: bool, parts: int
) -> bool:
    """p = z + β p. Returns whether some live column is stuck."""
    beta, rising = np.zeros(rho.size), False
    for j in range(rho.size):
        beta[j] = rho[j] / numbers[RHO, j] if numbers[RHO, j] > 0 else 0.0
        rising |= beta[j] > 1
    squares = scale_and_add(P, beta, Z, parts)
    # A g that is computed afresh carries rounding, and CG diverges once that has spoilt pᴴg = gᴴz.
    slopes = dots(P, G, parts) if factored and rising else rho
    stuck = False
    for j in range(rho.size):
        numbers[RHO, j], numbers[DIRECTION, j] = rho[j], squares[j]
        numbers[GAIN, j] = 1 + beta[j] * numbers[GAIN, j]
        if abs(slopes[j] - rho[j]) > 0.25 * rho[j]:
            numbers[STUCK, j] = 1.0
        stuck |= numbers[LIVE, j] * numbers[STUCK, j] != 0
    return stuck
