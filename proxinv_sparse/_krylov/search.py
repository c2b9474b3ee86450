"""CG's search directions, and what their coefficients tell about the spectrum."""

import numpy as np
from numpy import ndarray
from scipy.linalg.lapack import dstebz

from .._algebra import blocks
from .._algebra.blocks import reals
from .._kernels import recurrence
from .._kernels.recurrence import ALPHA, NULL_GAIN, RHO
from .systems import System


class Search:
    """Every column has its own Krylov space."""

    def __init__(self, system: System) -> None:
        self.system, self.directions = system, np.zeros_like(system.gradient)
        #: The most iterations between two looks at the rule, which costs about as much as a cheap one.
        self.longest_stride = 1 if system.setting.costly else 16
        self._alphas: list[float] = []
        self._rhos: list[float] = []

    def turn(self, rho: ndarray) -> bool:
        """Take in the new z. Returns whether some live column is stuck."""
        system = self.system
        P, G, Z = reals(self.directions), reals(system.gradient), reals(system.smoothed)
        return recurrence.turn(P, G, Z, rho, system.numbers, system.factored, system.parts)

    def advance(self) -> None:
        system, numbers = self.system, self.system.numbers
        system.multiply(self.directions)
        P, image, solution = reals(self.directions), reals(system.image), reals(system.solution)
        if recurrence.advance(
            P, image, solution, reals(system.remainder), numbers, system.factored, system.shift, system.parts
        ):
            system.check_curvature(self.directions)
        if alpha := numbers[ALPHA, 0]:
            self._alphas.append(alpha)
            self._rhos.append(numbers[RHO, 0])
        system.update_gradient()

    def ends_some(self, met: ndarray, stuck: bool) -> bool:
        """Whether to stop for the live columns that have `met` the rule, or are stuck."""
        return stuck or bool(np.count_nonzero(met))

    def rounding_errors(self, iterations: int) -> tuple[ndarray, ndarray]:
        """Bounds on what rounding added to the step, and on the part of it in the null space."""
        return self.system.rounding_errors(iterations, self.system.numbers[NULL_GAIN])

    def worth_narrowing(self, live: int) -> bool:
        """Kernels take widths in powers of two, so a matrix gains little from dropping a few columns."""
        fills_lanes = live & (live - 1) == 0
        return not self.system.operator.compensates or live <= self.system.width // (2 if fills_lanes else 4)

    def keep(self, kept: ndarray) -> None:
        self.directions = blocks.take(self.directions, kept)

    def smallest_ritz(self) -> float:
        """The least eigenvalue of a one-column run's Lanczos matrix. It nears λmin(B H) from above."""
        if not self._alphas:
            return np.inf
        # The Lanczos matrix is L Lᵀ with L bidiagonal. L's singular values keep their relative accuracy.
        alphas, rhos = np.array(self._alphas), np.array(self._rhos)
        size = alphas.size
        couplings = np.empty(2 * size - 1)
        couplings[0::2], couplings[1::2] = alphas**-0.5, np.sqrt(rhos[1:] / rhos[:-1] / alphas[:-1])
        tolerance = 1e-3 * self.system.numbers[NULL_GAIN, 0] ** -0.5
        return (
            float(
                dstebz(np.zeros(2 * size), couplings, 2, 0.0, 0.0, size + 1, size + 1, tolerance, "E")[1][0]
            )
            ** 2
        )
