"""Preconditioned conjugate gradients (Hestenes and Stiefel), with a Krylov space for each column.

It solves H Δ = g for a Hermitian positive definite H, given B ≈ H⁻¹. The system holds Δ, g and z = B g.
"""

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._kernels.recurrence import mark_stuck, quotients
from .lanczos import Lanczos
from .method import KrylovMethod
from .systems import System

# Eight digits take about 9√κ iterations, and superlinear convergence saves a third.
_ITERATIONS_PER_ROOT = 6
# CG diverges once the rounding in a g that is computed afresh has spoilt pᴴg = gᴴz by this share.
_SPOILT = 0.25
# Unverified, the rate is not trusted until the residual has fallen by this much, and then with this margin.
_INFORMED, _LIKELY_MARGIN = 0.05, 3.0


class ConjugateGradients(KrylovMethod):
    def __init__(self, system: System) -> None:
        super().__init__(system.space, system.width)
        self.system = self.descent = system
        self.longest_stride = 1 if system.setting.costly else 16 if system.operator.compensates else 4
        self.lanczos = Lanczos(system.width)
        self.rho = self.first_rho = system.precondition(first=True)
        self.P = np.zeros_like(system.Z)
        self.P_squares = self.space.scale_and_add(self.P, np.zeros(system.width), system.Z)
        self._last_move = np.zeros(system.width)
        self._mark_stuck(np.ones(system.width))

    def iterate(self) -> bool:
        system, P = self.system, self.P
        curvature = system.multiply(P, self.P_squares)  # pᴴH p
        alpha = quotients(self.rho, curvature, self.live)
        system.descend(alpha, P)  # Δ += α p,  g -= α H p
        if system.spectrum.is_unverified:
            self._last_move = alpha * system.length_of(self.P_squares, curvature)
        rho = system.precondition()  # z = B g,  ρ = gᴴz
        beta, self.rho = quotients(rho, self.rho, self.live), rho
        self.P_squares = self.space.scale_and_add(P, beta, system.Z)  # p = z + β p

        if self.lanczos.extend(alpha, beta) and system.factored:
            self.stuck |= abs(self.space.dots(P, system.gradient) - self.rho) > _SPOILT * self.rho
        if system.spectrum.dropped and not system.factored:
            # Only a Ritz value below the smallest eigenvalue gains so much: g is now mostly its null part.
            self.stuck |= self.lanczos.null_gain * system.lowest > 2 * self.iteration
        return self._mark_stuck(alpha)

    def _mark_stuck(self, alpha: ndarray) -> bool:
        squares, noise = self.system.gradient_squares, self.system.gradient_noise()
        return mark_stuck(self.stuck, self.live, alpha, self.rho, self.first_rho, squares, noise)

    @property
    def step(self) -> ndarray:
        return self.system.step

    @property
    def step_size(self) -> ndarray:
        return self.system.step_size

    def _likely_error(self) -> ndarray:
        """The sum of the moves that are still to come, if they shrink as the residual has so far."""
        fall = np.clip(self.relative_residuals(), blocks.TINY, _INFORMED)
        moves = _LIKELY_MARGIN * (1 - self.iteration / np.log(fall)) * self._last_move
        return np.where((fall < _INFORMED) | self.stuck, moves, np.inf)

    def error(self) -> ndarray:
        if self.system.spectrum.is_unverified:
            return self._likely_error()
        return self.system.error(self.rho, self.lanczos.gain) + self.system.null_drift(self.lanczos.null_gain)

    def rounding_errors(self) -> tuple[ndarray, ndarray]:
        if self.system.spectrum.is_unverified:
            return blocks.EPS * self.step_size, np.zeros(self.live.size)
        return self.system.rounding_errors(self.iteration, self.lanczos.null_gain)

    def measured_rounding(self) -> ndarray | float:
        return self.system.measured_rounding()

    def relative_residuals(self) -> ndarray:
        return np.sqrt(quotients(self.rho, self.first_rho, self.live))

    def smallest_ritz(self) -> float:
        return self.lanczos.smallest_ritz()

    def predicted_iterations(self) -> float:
        """The lower of two guesses: from the Ritz values, which a few outliers mislead, and from the rate."""
        by_spectrum = _ITERATIONS_PER_ROOT * (self.lanczos.largest_ritz() / self.smallest_ritz()) ** 0.5
        return min(by_spectrum, super().predicted_iterations())

    def narrow(self) -> bool:
        """Kernels take widths in powers of two, so a matrix gains little from dropping a few columns."""
        kept = np.flatnonzero(self.live)
        fills_lanes = kept.size & (kept.size - 1) == 0
        if self.system.operator.compensates and kept.size > self.live.size // (2 if fills_lanes else 4):
            return False
        self.system.keep(kept)
        self.lanczos.keep(kept)
        for name in ("P", "P_squares", "rho", "first_rho", "live", "stuck", "_last_move"):
            setattr(self, name, blocks.take(getattr(self, name), kept))
        return True
