"""One Krylov space for all the columns of a block: O'Leary's block CG, without breakdown.

It takes several times fewer products than separate searches, for some dense algebra in each iteration. The
directions are kept orthonormal in H, and those that depend on the others are dropped.
"""

import numpy as np
from numpy import ndarray

from ..kernels.recurrence import GAIN, GRADIENT, LIVE, MISFIT, RHO, SOLUTION, STUCK
from . import blocks
from .search import Search
from .systems import System

# Among unit directions, a combination with less energy than this is taken for rounding.
_DEPENDENT = 1e-11
# Imaginary null components that are put through the recurrence, to see what it makes of rounding.
_TRACERS = 4


class SharedSearch(Search):
    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.directions, self._images = system.gradient[:, :0], system.image[:, :0]
        self.longest_stride = 1
        self._start = system.remainder.copy()
        self._generator = np.random.default_rng(0)
        self._traced_directions = np.zeros((_TRACERS, 0))
        self._traced_step = np.zeros((_TRACERS, system.width), system.gradient.dtype)

    def turn(self, rho: ndarray) -> bool:
        numbers = self.system.numbers
        numbers[RHO], numbers[GAIN] = rho, 1.0
        return bool(numbers[LIVE] @ numbers[STUCK])

    def advance(self) -> None:
        system, numbers = self.system, self.system.numbers
        Z, traced = (
            system.smoothed,
            system.gradient_noise() * self._generator.standard_normal(self._traced_step.shape),
        )
        system.multiply(Z)
        beta = self._energies(self.directions, self._images, Z, system.image)
        P, images = Z - self.directions @ beta, system.image - self._images @ beta
        mix = self._orthonormalising(self._energies(P, images, P, images))
        self.directions, self._images = P @ mix, images @ mix
        self._traced_directions = (traced - self._traced_directions @ beta) @ mix
        alpha = self.directions.conj().T @ system.gradient
        self._traced_step += self._traced_directions @ alpha
        system.solution += self.directions @ alpha
        np.subtract(system.remainder, self._images @ alpha, out=system.remainder)
        numbers[SOLUTION] = blocks.dots(system.solution, system.solution)
        numbers[MISFIT if system.factored else GRADIENT] = blocks.dots(system.remainder, system.remainder)
        if not mix.size:
            numbers[STUCK] = 1.0

    def _energies(self, P: ndarray, P_image: ndarray, Z: ndarray, Z_image: ndarray) -> ndarray:
        """PᴴH Z, but for a shift in factored form, which is far below rounding where this search is used."""
        return (P_image if self.system.factored else P).conj().T @ Z_image

    @staticmethod
    def _orthonormalising(gram: ndarray) -> ndarray:
        diagonal = gram.diagonal().real
        scales = np.divide(1.0, np.sqrt(abs(diagonal)), out=np.zeros(diagonal.size), where=diagonal > 0)
        values, vectors = np.linalg.eigh(gram * np.outer(scales, scales))
        kept = values > _DEPENDENT * max(values[-1], 1.0)
        return scales[:, None] * vectors[:, kept] / np.sqrt(values[kept])

    def rounding_errors(self, iterations: int) -> tuple[ndarray, ndarray]:
        """Mixing directions magnifies rounding by no known amount, so its effect is measured."""
        system = self.system
        error, drift = system.rounding_errors(0, np.zeros(system.width))
        system.multiply(system.solution)
        mismatch = blocks.norms(self._start - system.image - system.remainder)
        extra_error, extra_drift = system.effect_of(mismatch, 4 * abs(self._traced_step).max(axis=0))
        return error + extra_error, drift + extra_drift

    def worth_narrowing(self, live: int) -> bool:
        return True

    def keep(self, kept: ndarray) -> None:
        self._start, self._traced_step = blocks.take(self._start, kept), blocks.take(self._traced_step, kept)
