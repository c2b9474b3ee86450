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

from . import blocks
from .basis import Basis
from .operator import Operator

#: Writes B X, for a Hermitian positive definite B ≈ H⁻¹, to its second argument.
Preconditioner = Callable[[ndarray, ndarray], None]

# A greater gain comes of a residual that is rising, as it does when CG diverges, and is not to be trusted.
_GREATEST_GAIN = 1e4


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


class System(ABC):
    _blocks: tuple[str, ...] = ()
    #: Whether g is computed afresh in each iteration, with rounding that does not shrink with it.
    recomputes = False

    def __init__(self, setting: Setting, gradient: ndarray) -> None:
        self.setting, self.operator, self.shift = setting, setting.operator, setting.shift
        self.width, self.preconditioned = gradient.shape[1], setting.preconditioner is not None
        self._deflate_below: ndarray | float = np.inf
        self.gradient, self.gradient_squares = gradient, blocks.dots(gradient, gradient)
        self.solution, self.solution_squares = np.zeros_like(gradient), np.zeros(self.width)
        self.image = np.empty((self.operator.shape[0], self.width), gradient.dtype)
        self.smoothed = np.empty_like(gradient) if self.preconditioned else gradient

    @abstractmethod
    def curvature(self, P: ndarray, squares: ndarray) -> ndarray:
        """pᴴH p for each column, given ‖p‖². Leaves the operator's product with P in `image`."""

    @abstractmethod
    def move(self, P: ndarray, alpha: ndarray) -> None:
        """Go `alpha` along the directions last given to `curvature`."""

    @abstractmethod
    def energy(self, Z: ndarray) -> ndarray:
        """Given Z = X + Δ for zero data, twice the objective at Z."""

    @abstractmethod
    def rounding_errors(self, iterations: int, null_gain: ndarray) -> tuple[ndarray, ndarray]:
        """Bounds on what rounding added to the step, and on the part of it in the null space."""

    def at_floor(self) -> ndarray | bool:
        return False

    def check_curvature(self, P: ndarray, curvature: ndarray, flat: ndarray) -> None:  # noqa: B027
        """Raise if a curvature is more negative than rounding explains."""

    @property
    def lowest(self) -> float:
        return self.setting.spectrum.smallest + self.shift

    @property
    def step(self) -> ndarray:
        return self.solution

    @property
    def step_size(self) -> ndarray:
        return np.sqrt(self.solution_squares)

    def precondition(self) -> tuple[ndarray, ndarray]:
        """z = B g and gᴴz."""
        null_space, preconditioner = self.setting.null_space, self.setting.preconditioner
        if null_space is not None and (
            self.recomputes or (self.gradient_squares < self._deflate_below).any()
        ):
            null_space.remove(self.gradient)
            self.gradient_squares = blocks.dots(self.gradient, self.gradient)
            # What rounding adds to a recurrence along the null space matters only once the rest has shrunk.
            self._deflate_below = 1e-4 * self.gradient_squares
        if preconditioner is None:
            return self.gradient, self.gradient_squares
        preconditioner(self.gradient, self.smoothed)
        if null_space is not None:
            null_space.remove(self.smoothed)
        rho = blocks.dots(self.gradient, self.smoothed)
        if not rho.min() >= 0:
            raise NotSemidefinite
        return self.smoothed, rho

    def error(self, rho: ndarray, gain: ndarray) -> ndarray:
        """A bound on ‖H⁻¹g‖. Dividing by CG's `gain` is the Gauss-Radau bound of Meurant and Tichý."""
        spectrum, gain = self.setting.spectrum, np.minimum(gain, _GREATEST_GAIN)
        if not self.preconditioned:
            return np.sqrt(rho / np.sqrt(gain)) / self.lowest
        bound = np.sqrt(self.gradient_squares) / self.lowest
        if spectrum.smallest_preconditioned:
            sharper = np.sqrt(spectrum.preconditioner_norm * rho / np.sqrt(gain))
            return np.minimum(bound, sharper / spectrum.smallest_preconditioned)
        return bound

    def worth_narrowing(self, live: int) -> bool:
        """Kernels take widths in powers of two, so a matrix gains little from dropping a few columns."""
        width = self.gradient.shape[1]
        fills_lanes = live & (live - 1) == 0
        return not self.operator.compensates or live <= width // (2 if fills_lanes else 4)

    def keep(self, kept: ndarray) -> None:
        for name in ("gradient", "gradient_squares", "solution", "solution_squares", *self._blocks):
            setattr(self, name, blocks.take(getattr(self, name), kept))
        self._deflate_below = np.inf
        self.image = np.empty((self.image.shape[0], kept.size), self.image.dtype)
        self.smoothed = np.empty_like(self.gradient) if self.preconditioned else self.gradient


class EnergySystem(System):
    def curvature(self, P: ndarray, squares: ndarray) -> ndarray:
        return self.operator.apply_shifted(P, self.shift, self.image)

    def move(self, P: ndarray, alpha: ndarray) -> None:
        self.solution_squares = blocks.add_multiples(self.solution, alpha, P)
        self.gradient_squares = blocks.add_multiples(self.gradient, alpha, self.image, -1.0)

    def energy(self, Z: ndarray) -> ndarray:
        return -blocks.dots(Z, self.gradient) - self.shift * blocks.dots(Z, self.solution)

    def check_curvature(self, P: ndarray, curvature: ndarray, flat: ndarray) -> None:
        diagonal = self.operator.semidefinite_diagonal
        assert diagonal is not None
        if flat.any() and not np.all(
            curvature[flat] >= -self.setting.cut * (diagonal @ abs(P[:, flat]) ** 2)
        ):
            raise NotSemidefinite

    def rounding_errors(self, iterations: int, null_gain: ndarray) -> tuple[ndarray, ndarray]:
        # Past 1 this says only that the matrix is badly scaled: the probe showed that steps contract.
        relative = min(1.0, self.operator.rounding / self.lowest * (1 + iterations**0.5))
        return relative * self.step_size, np.zeros_like(null_gain)


class PrimalSystem(System):
    """g = Mᴴ misfit + offset - sΔ, with misfit = R - MΔ kept by recurrence.

    Rounding in MᴴR is relative to R, which does not shrink for inconsistent data. A gradient summed in
    extended precision comes in as `offset` instead, with R = 0.
    """

    recomputes = True

    def __init__(self, setting: Setting, R: ndarray | None, offset: ndarray | None) -> None:
        self.adjoint = setting.operator.adjoint
        if R is None:
            assert offset is not None
            super().__init__(setting, offset.copy())
            self.misfit, self.offset = np.zeros_like(self.image), offset
            self._blocks = ("misfit", "misfit_squares", "offset_size", "offset")
            self.offset_size = np.sqrt(self.gradient_squares)
        else:
            super().__init__(setting, self.adjoint.apply(R))
            self.misfit, self.offset = R.copy(), None  # type: ignore[assignment]
            self._blocks = ("misfit", "misfit_squares", "offset_size")
            self.offset_size = np.zeros(self.width)
        self.misfit_squares = blocks.dots(self.misfit, self.misfit)
        self.noise = max(self.operator.rounding, setting.spectrum.dropped)

    def curvature(self, P: ndarray, squares: ndarray) -> ndarray:
        self.operator.apply(P, self.image)
        return blocks.dots(self.image, self.image) + self.shift * squares

    def move(self, P: ndarray, alpha: ndarray) -> None:
        self.solution_squares = blocks.add_multiples(self.solution, alpha, P)
        self.misfit_squares = blocks.add_multiples(self.misfit, alpha, self.image, -1.0)
        self.update_gradient()

    def update_gradient(self) -> None:
        self.adjoint.apply_add(self.misfit, 1.0, self.solution, -self.shift, out=self.gradient)
        if self.offset is not None:
            self.gradient += self.offset
        self.gradient_squares = blocks.dots(self.gradient, self.gradient)

    def gradient_noise(self) -> ndarray:
        noise = self.noise * np.sqrt(self.misfit_squares)
        return noise if self.offset is None else noise + blocks.EPS * self.offset_size

    def at_floor(self) -> ndarray:
        # Below its own rounding the gradient points nowhere, and CG diverges.
        return np.sqrt(self.gradient_squares) <= self.gradient_noise()

    def energy(self, Z: ndarray) -> ndarray:
        return self.misfit_squares

    def rounding_errors(self, iterations: int, null_gain: ndarray) -> tuple[ndarray, ndarray]:
        recurrence = self.operator.rounding / self.lowest**0.5 * (1 + iterations**0.5) * self.step_size
        if not self.setting.spectrum.dropped:
            return recurrence + self.gradient_noise() / self.lowest, np.zeros_like(null_gain)
        drift = recurrence + self.gradient_noise() * null_gain
        return drift + self.gradient_noise() / self.lowest, drift


class DualSystem(PrimalSystem):
    """The primal recurrence on Mᴴ, with R as its offset. Its misfit is then -MᴴW = -Δ."""

    def __init__(self, setting: Setting, R: ndarray) -> None:
        super().__init__(setting, None, R)

    @property
    def step(self) -> ndarray:
        return -self.misfit

    @property
    def step_size(self) -> ndarray:
        return np.sqrt(self.misfit_squares)

    def error(self, rho: ndarray, gain: ndarray) -> ndarray:
        # The error of Δ is at most the energy norm of the error of W.
        bound = self.gradient_squares / self.lowest
        if self.setting.spectrum.smallest_preconditioned:
            bound = np.minimum(bound, rho / self.setting.spectrum.smallest_preconditioned)
        return np.sqrt(bound)

    def rounding_errors(self, iterations: int, null_gain: ndarray) -> tuple[ndarray, ndarray]:
        drift = self.operator.rounding * (1 + iterations**0.5) * np.sqrt(self.solution_squares)
        return drift + self.gradient_noise() / self.lowest**0.5, drift
