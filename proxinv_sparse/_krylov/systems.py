"""The linear system of a proximal step, in the three forms that CG meets. s is 1 / μ.

    energy   (A + s) Δ = R                      Hermitian semidefinite A
    primal   (MᴴM + s) Δ = MᴴR                  in factored form (CGLS)
    dual     (M Mᴴ + s) W = R,  Δ = MᴴW         stays in the row space however it is preconditioned

H is the matrix on the left and g the system's residual.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import reals
from .._algebra.operator import Operator
from .._kernels import recurrence
from .._kernels.recurrence import CURVATURE, FARTHEST, FIXED_NOISE, GAIN, GRADIENT, LIVE, MISFIT, SOLUTION
from .._projectors.basis import Basis

#: Writes B X, for a Hermitian positive definite B ≈ H⁻¹, to its second argument.
Preconditioner = Callable[[ndarray, ndarray], None]

# A greater gain comes of a residual that is rising, as it does when CG diverges, and is not to be trusted.
_GREATEST_GAIN = 1e4


class Jacobi:
    def __init__(self, diagonal: ndarray) -> None:
        self._inverse = 1 / diagonal[:, None]

    def __call__(self, G: ndarray, out: ndarray) -> None:
        np.multiply(G, self._inverse, out=out)


class NotSemidefinite(Exception):
    """The matrix or its preconditioner turned out to have a negative eigenvalue."""


@dataclass(frozen=True)
class Spectrum:
    """What is known about H without its shift, off its null space. The defaults claim nothing."""

    smallest: float = 0.0  #: at most λmin(H)
    smallest_preconditioned: float = 0.0  #: at most λmin(B H)
    preconditioner_norm: float = 0.0  #: at least ‖B‖
    #: The largest singular value that counts as zero, where no basis holds the null space.
    dropped: float = 0.0


@dataclass(frozen=True)
class Setting:
    """Everything that defines a step's system but its right-hand side."""

    operator: Operator  #: A, M, or Mᴴ for the dual form
    shift: float
    preconditioner: Preconditioner | None
    null_space: Basis | None  #: of H; kept out of g and p
    spectrum: Spectrum
    cut: float  #: the rank cut, relative to the norm

    @property
    def costly(self) -> bool:
        """Whether an iteration takes much more than a product."""
        return self.preconditioner is not None and not isinstance(self.preconditioner, Jacobi)


class System(ABC):
    #: Whether g is computed afresh from a misfit in each iteration, rather than kept by recurrence.
    factored = False
    _blocks: tuple[str, ...] = ("gradient", "solution", "numbers")

    def __init__(self, setting: Setting, gradient: ndarray) -> None:
        self.setting, self.operator, self.shift = setting, setting.operator, setting.shift
        self.preconditioned, self.parts = setting.preconditioner is not None, blocks.parts(gradient)
        self.gradient, self.solution = gradient, np.zeros_like(gradient)
        self.numbers = np.zeros((recurrence.ROWS, gradient.shape[1]))
        self.numbers[LIVE] = 1.0
        self.noise = 0.0  #: the rounding in g, for a misfit of 1
        self._allocate()

    def _allocate(self) -> None:
        self.width = self.gradient.shape[1]
        self.image = np.empty((self.operator.shape[0], self.width), self.gradient.dtype)
        self.smoothed = np.empty_like(self.gradient) if self.preconditioned else self.gradient
        self._deflate_below: ndarray | None = None

    def keep(self, kept: ndarray) -> None:
        deflate_below = self._deflate_below
        for name in self._blocks:
            setattr(self, name, blocks.take(getattr(self, name), kept))
        self._allocate()
        self._deflate_below = None if deflate_below is None else deflate_below[kept]

    @property
    @abstractmethod
    def remainder(self) -> ndarray:
        """What falls by α `image` when Δ gains α p."""

    @abstractmethod
    def multiply(self, P: ndarray) -> None:
        """Put the operator's product with P in `image`."""

    @abstractmethod
    def energy(self, Z: ndarray) -> ndarray:
        """Given Z = X + Δ for zero data, twice the objective at Z."""

    @abstractmethod
    def rounding_errors(self, iterations: int, null_gain: ndarray) -> tuple[ndarray, ndarray]:
        """Bounds on what rounding added to the step, and on the part of it in the null space."""

    @abstractmethod
    def effect_of(self, mismatch: ndarray, null_part: ndarray) -> tuple[ndarray, ndarray]:
        """The same two, for a `remainder` that is off by `mismatch` and a solution with this null part."""

    def effect_of_gradient(self, mismatch: ndarray) -> ndarray:
        """A bound on the step's error, for a g that is off by `mismatch`."""
        return mismatch / self.lowest

    def update_gradient(self) -> None:  # noqa: B027
        """Bring g up to date with `remainder`."""

    def check_curvature(self, P: ndarray) -> None:  # noqa: B027
        """Raise if a curvature is more negative than rounding explains."""

    @property
    def lowest(self) -> float:
        return self.setting.spectrum.smallest + self.shift

    @property
    def step(self) -> ndarray:
        return self.solution

    @property
    def step_size(self) -> ndarray:
        return np.sqrt(self.numbers[SOLUTION])

    @property
    def farthest(self) -> ndarray:
        return np.sqrt(np.maximum(self.numbers[FARTHEST], self.numbers[SOLUTION]))

    def gradient_noise(self) -> ndarray:
        return self.noise * np.sqrt(self.numbers[MISFIT]) + self.numbers[FIXED_NOISE]

    def precondition(self, first: bool = False) -> ndarray:
        """Put z = B g in `smoothed`, and return gᴴz."""
        null_space, preconditioner = self.setting.null_space, self.setting.preconditioner
        # What rounding adds to a recurrence along the null space matters only once the rest has shrunk.
        deflates = null_space is not None and (
            self.factored
            or self._deflate_below is None
            or bool((self.numbers[GRADIENT] < self._deflate_below).any())
        )
        if null_space is not None and deflates:
            null_space.remove(self.gradient)
        if preconditioner is not None:
            preconditioner(self.gradient, self.smoothed)
            if null_space is not None:
                null_space.remove(self.smoothed)
        G, Z, changed = reals(self.gradient), reals(self.smoothed), first or deflates or self.factored
        rho = recurrence.measure(G, Z, self.numbers, changed, preconditioner is None, self.noise, self.parts)
        if deflates:
            self._deflate_below = 1e-4 * self.numbers[GRADIENT]
        if preconditioner is not None and not rho.min() >= 0:
            raise NotSemidefinite
        return rho

    def error(self, rho: ndarray) -> ndarray:
        """A bound on ‖H⁻¹g‖. Dividing by CG's gain is the Gauss-Radau bound of Meurant and Tichý."""
        spectrum = self.setting.spectrum
        reduced = rho / np.sqrt(self.numbers[GAIN].clip(1.0, _GREATEST_GAIN))
        if not self.preconditioned:
            return np.sqrt(reduced) / self.lowest
        bound = np.sqrt(self.numbers[GRADIENT]) / self.lowest
        if spectrum.smallest_preconditioned:
            sharper = np.sqrt(spectrum.preconditioner_norm * reduced)
            return np.minimum(bound, sharper / spectrum.smallest_preconditioned)
        return bound


class EnergySystem(System):
    @property
    def remainder(self) -> ndarray:
        return self.gradient

    def multiply(self, P: ndarray) -> None:
        self.numbers[CURVATURE] = self.operator.apply_shifted(P, self.shift, self.image)

    def energy(self, Z: ndarray) -> ndarray:
        return -blocks.dots(Z, self.gradient) - self.shift * blocks.dots(Z, self.solution)

    def check_curvature(self, P: ndarray) -> None:
        diagonal, curvature = self.operator.semidefinite_diagonal, self.numbers[CURVATURE]
        assert diagonal is not None
        flat = (self.numbers[LIVE] != 0) & ~(curvature > 0)
        if not np.all(curvature[flat] >= -self.setting.cut * (diagonal @ abs(P[:, flat]) ** 2)):
            raise NotSemidefinite

    def rounding_errors(self, iterations: int, null_gain: ndarray) -> tuple[ndarray, ndarray]:
        # Past 1 this says only that the matrix is badly scaled: the probe showed that steps contract.
        relative = min(1.0, self.operator.rounding / self.lowest * (1 + iterations**0.5))
        return relative * self.farthest, np.zeros_like(null_gain)

    def effect_of(self, mismatch: ndarray, null_part: ndarray) -> tuple[ndarray, ndarray]:
        return mismatch / self.lowest, np.zeros_like(null_part)


class PrimalSystem(System):
    """g = Mᴴ misfit + offset - sΔ, with misfit = R - MΔ kept by recurrence.

    Rounding in MᴴR is relative to R, which does not shrink for inconsistent data. A gradient summed in
    extended precision comes in as `offset` instead, with R = 0.
    """

    factored = True

    def __init__(self, setting: Setting, R: ndarray | None, offset: ndarray | None) -> None:
        self.adjoint, self.offset = setting.operator.adjoint, offset
        if R is None:
            assert offset is not None
            super().__init__(setting, offset.copy())
            self.misfit = np.zeros_like(self.image)
            self._blocks += ("misfit", "offset")
            self.numbers[FIXED_NOISE] = blocks.EPS * blocks.norms(offset)
        else:
            super().__init__(setting, self.adjoint.apply(R))
            self.misfit = R.copy()
            self._blocks += ("misfit",)
            self.numbers[MISFIT] = blocks.dots(R, R)
        self.noise = max(self.operator.rounding, setting.spectrum.dropped)

    @property
    def remainder(self) -> ndarray:
        return self.misfit

    def multiply(self, P: ndarray) -> None:
        self.operator.apply(P, self.image)

    def update_gradient(self) -> None:
        self.adjoint.apply_add(self.misfit, 1.0, self.solution, -self.shift, self.gradient)
        if self.offset is not None:
            self.gradient += self.offset

    def energy(self, Z: ndarray) -> ndarray:
        return self.numbers[MISFIT]

    def rounding_errors(self, iterations: int, null_gain: ndarray) -> tuple[ndarray, ndarray]:
        carried = self.operator.rounding / self.lowest**0.5 * (1 + iterations**0.5) * self.farthest
        if not self.setting.spectrum.dropped:
            return carried + self.gradient_noise() / self.lowest, np.zeros_like(null_gain)
        drift = carried + self.gradient_noise() * null_gain
        return drift + self.gradient_noise() / self.lowest, drift

    def effect_of(self, mismatch: ndarray, null_part: ndarray) -> tuple[ndarray, ndarray]:
        drift = null_part if self.setting.spectrum.dropped else np.zeros_like(null_part)
        return mismatch / self.lowest**0.5 + drift, drift


class DualSystem(PrimalSystem):
    """The primal recurrence on Mᴴ, with R as its offset. Its misfit is then -MᴴW = -Δ."""

    def __init__(self, setting: Setting, R: ndarray) -> None:
        super().__init__(setting, None, R)

    @property
    def step(self) -> ndarray:
        return -self.misfit

    @property
    def step_size(self) -> ndarray:
        return np.sqrt(self.numbers[MISFIT])

    def error(self, rho: ndarray) -> ndarray:
        # The error of Δ is at most the energy norm of the error of W.
        bound = self.numbers[GRADIENT] / self.lowest
        if self.setting.spectrum.smallest_preconditioned:
            bound = np.minimum(bound, rho / self.setting.spectrum.smallest_preconditioned)
        return np.sqrt(bound)

    def rounding_errors(self, iterations: int, null_gain: ndarray) -> tuple[ndarray, ndarray]:
        drift = self.operator.rounding * (1 + iterations**0.5) * self.farthest
        return drift + self.gradient_noise() / self.lowest**0.5, drift

    def effect_of(self, mismatch: ndarray, null_part: ndarray) -> tuple[ndarray, ndarray]:
        return mismatch, mismatch

    def effect_of_gradient(self, mismatch: ndarray) -> ndarray:
        return mismatch / self.lowest**0.5
