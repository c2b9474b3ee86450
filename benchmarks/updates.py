"""What P.update saves over a fresh pinv in a time loop whose coefficients drift."""

from collections.abc import Callable
from functools import reduce

import numpy as np
import scipy.sparse as sp

import proxinv_sparse as px

from .measure import RTOL, checked, duration, table, timed

# The pattern of conductivity moves by this phase in a step, which changes a value by up to 2%.
DRIFT = 0.02
# Name, dimension, side in full and in quick mode, route, and whether it floats and has convection.
CASES = [
    ("2D no-flux", 2, (500, 100), "amg", True, False),
    ("3D no-flux", 3, (60, 18), "amg", True, False),
    ("2D no-flux", 2, (300, 100), "direct", True, False),
    ("3D implicit step", 3, (26, 14), "direct", False, False),
    ("2D convection", 2, (300, 70), "direct", False, True),
    ("3D convection", 3, (30, 12), "direct", False, True),
]


def time_steps(dimension: int, side: int, floats: bool, convects: bool, steps: int) -> list[sp.csr_array]:
    differences = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    factors = [
        [differences if i == j else sp.eye_array(side) for j in range(dimension)] for i in range(dimension)
    ]
    gradient = sp.vstack([reduce(sp.kron, row) for row in factors], format="csr")
    places = abs(gradient) @ np.indices((side,) * dimension).sum(axis=0).ravel() / (2 * side)
    constant = (0.0 if floats else 1e-3) * sp.eye_array(side**dimension)
    if convects:
        constant = constant + 0.05 * (gradient > 0).T @ gradient
    conductivities = (np.exp(np.sin(6 * places + DRIFT * step)) for step in range(steps))
    return [sp.csr_array(gradient.T @ sp.diags_array(c) @ gradient + constant) for c in conductivities]


def timed_loop(
    begin: Callable[[], Callable[[sp.csr_array], px.PseudoInverse]],
    matrices: list[sp.csr_array],
    answer: np.ndarray,
) -> tuple[float, float]:
    """The seconds for all steps, and the worst true error."""
    loads = [matrix @ answer for matrix in matrices]

    def steps() -> list[np.ndarray]:
        inverse_of = begin()
        return [inverse_of(matrix) @ load for matrix, load in zip(matrices, loads, strict=True)]

    seconds, found = timed(steps, most=1)
    return seconds, max(checked(x, answer) for x in found)


def compare(matrices: list[sp.csr_array], inner: str) -> list[str]:
    size = matrices[0].shape[0]
    answer = np.cos(np.linspace(0, 7, size)) + 0.1 * np.random.default_rng(0).standard_normal(size)
    answer -= answer.mean()

    def fresh(matrix: sp.csr_array) -> px.PseudoInverse:
        return px.pinv(matrix, inner=inner, rtol=RTOL)

    anew, anew_error = timed_loop(lambda: fresh, matrices, answer)
    kept, kept_error = timed_loop(lambda: fresh(matrices[0]).update, matrices, answer)
    return [duration(anew), duration(kept), f"{anew / kept:.1f}", f"{max(anew_error, kept_error):.0e}"]


def run(plan) -> str:
    steps, rows = 4 if plan.quick else 12, []
    for name, dimension, sides, inner, floats, convects in CASES:
        side = sides[plan.quick]
        figures = compare(time_steps(dimension, side, floats, convects, steps), inner)
        rows.append([name, f"{side**dimension:,}", inner, *figures])
    header = ["Problem", "Unknowns", "Route", "Fresh", "Updated", "Speed-up", "True error"]
    method = (
        f"Each loop takes {steps} steps of diffusion on a grid, with one load a step and a conductivity that "
        f"changes by up to {DRIFT:.0%} a step. Both loops ask for `rtol={RTOL:g}` and include their first "
        "set-up. The error is the worst of any step, against a manufactured solution."
    )
    return f"{table(header, rows)}\n\n{method}"
