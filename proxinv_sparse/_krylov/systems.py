"""The linear system of a proximal step, in the three forms that CG meets. s is 1 / μ.

    energy   (A + s) Δ = R                      Hermitian semidefinite A
    primal   (MᴴM + s) Δ = MᴴR                  in factored form (CGLS)
    dual     (M Mᴴ + s) W = R,  Δ = MᴴW         stays in the row space however it is preconditioned

H is the matrix on the left and g the system's residual.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.operator import Operator
from .._algebra.status import NotSemidefinite
from .._algebra.step import Projector, Residual
from .._preconditioners.preconditioner import Application

# A greater gain comes of a residual that is rising, as it does when CG diverges, and is not to be trusted.
_GREATEST_GAIN = 1e4
# What rounding adds to a recurred g along the null space matters only once ‖g‖² has fallen by this.
_FALL_BETWEEN_DEFLATIONS = 1e-4
# A smaller gradient has no square.
_UNDERFLOW = 1e-150
# A curvature this far below zero, relative to the diagonal, is more than rounding.
_NEGATIVE_CURVATURE = 1e-14


@dataclass(frozen=True)
class Spectrum:
    """What is known about H without its shift, off its null space. The defaults claim nothing."""

    smallest: float = 0.0  #: at most λmin(H)
    smallest_preconditioned: float = 0.0  #: at most λmin(B H)
    preconditioner_norm: float = 0.0  #: at least ‖B‖
    #: The largest singular value that counts as zero, where no basis holds the null space.
    dropped: float = 0.0
    #: Nothing has been proved, and each run is to judge its error by its own coefficients.
    is_unverified: bool = False


@dataclass(frozen=True)
class Setting:
    """Everything that defines a step's system but its right-hand side."""

    operator: Operator  #: A, M, or Mᴴ for the dual form
    shift: float
    preconditioner: Application | None
    null_space: Projector | None  #: of H; kept out of g and p
    data_null_space: Projector | None  #: taken out of R first; the primal form needs none
    costly: bool  #: an iteration takes much more than a product


class System(ABC):
    #: Whether g is computed afresh from a misfit in each iteration, rather than kept by recurrence.
    factored = False
    _per_column: tuple[str, ...] = (
        "gradient",
        "solution",
        "gradient_squares",
        "solution_squares",
        "misfit_squares",
        "_farthest_squares",
        "_fixed_noise",
        "_deflate_below",
    )

    def __init__(self, setting: Setting, spectrum: Spectrum, residual: Residual) -> None:
        self.setting, self.spectrum, self.operator, self.shift = (
            setting,
            spectrum,
            setting.operator,
            setting.shift,
        )
        self.space, self.preconditioned = self.operator.space, setting.preconditioner is not None
        self.width = residual.value.shape[1]
        self.gradient_squares = self.solution_squares = self.misfit_squares = np.zeros(self.width)
        # With a preconditioner Δ can overshoot by far, and keeps the rounding of that.
        self._farthest_squares, self._fixed_noise = np.zeros(self.width), np.zeros(self.width)
        self._deflate_below = np.full(self.width, np.inf)
        self.gradient = self._first_gradient(residual)
        self.solution = np.zeros_like(self.gradient)
        self._allocate()

    @abstractmethod
    def _first_gradient(self, residual: Residual) -> ndarray: ...

    def _balanced(self, R: ndarray) -> ndarray:
        projector = self.setting.data_null_space
        return R.copy() if projector is None else projector.removed_from(R)

    def _allocate(self) -> None:
        self.width = self.gradient.shape[1]
        self.image = np.empty((self.operator.held_shape[0], self.width), self.gradient.dtype)
        self.Z = np.empty_like(self.gradient) if self.preconditioned else self.gradient

    def keep(self, kept: ndarray) -> None:
        for name in self._per_column:
            if (held := getattr(self, name)) is not None:
                setattr(self, name, blocks.take(held, kept))
        self._allocate()

    @property
    @abstractmethod
    def recurred(self) -> ndarray:
        """What falls by α `image` when Δ gains α p."""

    @abstractmethod
    def multiply(self, P: ndarray, squares: ndarray) -> ndarray:
        """Put the operator's product with P in `image`. Returns pᴴH p, given ‖p‖²."""

    @abstractmethod
    def descend(self, alpha: ndarray, P: ndarray) -> None:
        """Δ += α p and g -= α H p"""

    @abstractmethod
    def energy(self, Z: ndarray) -> ndarray:
        """Given Z = X + Δ for zero data, twice the objective at Z."""

    @abstractmethod
    def rounding_errors(self, iterations: int, null_gain: ndarray) -> tuple[ndarray, ndarray]:
        """Bounds on what rounding added to the step, and on the part of it in the null space."""

    @abstractmethod
    def effect_of(self, mismatch: ndarray, null_part: ndarray) -> tuple[ndarray, ndarray]:
        """The same two, if `recurred` is off by `mismatch` and the solution has this null part."""

    def measured_rounding(self) -> ndarray | float:
        return np.inf

    def null_drift(self, null_gain: ndarray) -> ndarray | float:
        """A bound on what the data's null part, which no basis removed, has added to Δ."""
        return 0.0

    def effect_of_gradient(self, mismatch: ndarray) -> ndarray:
        """A bound on the step's error, for a g that is off by `mismatch`."""
        return mismatch / self.lowest

    def update_gradient(self) -> None:  # noqa: B027
        """Bring g up to date with `recurred`."""

    def _move(self, alpha: ndarray, P: ndarray) -> ndarray:
        self.solution_squares = self.space.add_multiples(self.solution, alpha, P)
        if self.preconditioned:
            np.maximum(self._farthest_squares, self.solution_squares, out=self._farthest_squares)
        return self.space.add_multiples(self.recurred, alpha, self.image, -1.0)

    @property
    def lowest(self) -> float:
        return self.spectrum.smallest + self.shift

    @property
    def step(self) -> ndarray:
        return self.solution

    @property
    def step_size(self) -> ndarray:
        return np.sqrt(self.solution_squares)

    @property
    def farthest(self) -> ndarray:
        return np.sqrt(np.maximum(self._farthest_squares, self.solution_squares))

    def gradient_noise(self) -> ndarray:
        return self._fixed_noise

    def precondition(self, first: bool = False) -> ndarray:
        """Put z = B g in `Z`, and return gᴴz."""
        null_space, stale = self.setting.null_space, first or self.factored
        if null_space is not None and (stale or (self.gradient_squares < self._deflate_below).any()):
            null_space.remove(self.gradient)
            self.gradient_squares = self.space.dots(self.gradient, self.gradient)
            self._deflate_below = _FALL_BETWEEN_DEFLATIONS * self.gradient_squares
        elif stale:
            self.gradient_squares = self.space.dots(self.gradient, self.gradient)
        if self.setting.preconditioner is None:
            return self.gradient_squares
        self.setting.preconditioner(self.gradient, self.Z)
        if null_space is not None:
            null_space.remove(self.Z)
        rho = self.space.dots(self.gradient, self.Z)
        if not rho.min() >= 0:
            raise NotSemidefinite
        return rho

    def length_of(self, squares: ndarray, curvature: ndarray) -> ndarray:
        """How far a direction p moves the step, given ‖p‖² and pᴴH p."""
        return np.sqrt(squares)

    def error(self, rho: ndarray, gain: ndarray) -> ndarray:
        """A bound on ‖H⁻¹g‖. Dividing by CG's gain is the Gauss-Radau bound of Meurant and Tichý."""
        spectrum, reduced = self.spectrum, rho / np.sqrt(np.minimum(gain, _GREATEST_GAIN))
        if not self.preconditioned:
            return np.sqrt(reduced) / self.lowest
        bound = np.sqrt(self.gradient_squares) / self.lowest
        if spectrum.smallest_preconditioned:
            sharper = np.sqrt(spectrum.preconditioner_norm * reduced)
            return np.minimum(bound, sharper / spectrum.smallest_preconditioned)
        return bound


class EnergySystem(System):
    _per_column = (*System._per_column, "_data")

    def _first_gradient(self, residual: Residual) -> ndarray:
        self._data = residual.value
        return self._balanced(residual.value)

    @property
    def recurred(self) -> ndarray:
        return self.gradient

    def multiply(self, P: ndarray, squares: ndarray) -> ndarray:
        curvature = self.operator.apply_shifted(P, self.shift, self.image)
        if not curvature.min() >= 0:
            diagonal = self.operator.semidefinite_diagonal
            assert diagonal is not None
            if not np.all(curvature >= -_NEGATIVE_CURVATURE * self.space.total(diagonal @ abs(P) ** 2)):
                raise NotSemidefinite
        return curvature

    def descend(self, alpha: ndarray, P: ndarray) -> None:
        self.gradient_squares = self._move(alpha, P)

    def energy(self, Z: ndarray) -> ndarray:
        return -self.space.dots(Z, self.gradient) - self.shift * self.space.dots(Z, self.solution)

    def rounding_errors(self, iterations: int, null_gain: ndarray) -> tuple[ndarray, ndarray]:
        # Past 1 this says only that the matrix is badly scaled: the probe showed that steps contract.
        relative = min(1.0, self.operator.rounding / self.lowest * (1 + iterations**0.5))
        error = relative * self.farthest + _UNDERFLOW / self.lowest
        if not self.spectrum.dropped:
            return error, np.zeros_like(null_gain)
        return error, error + self.null_drift(null_gain)

    def null_drift(self, null_gain: ndarray) -> ndarray | float:
        """That part stays in g as it was."""
        return np.sqrt(self.gradient_squares) * null_gain if self.spectrum.dropped else 0.0

    def measured_rounding(self) -> ndarray | float:
        if self.spectrum.dropped or not self.operator.compensates:
            return np.inf
        true = self._balanced(self.operator.residual(self._data, self.solution, precise=True))
        mismatch, spectrum = true - self.shift * self.solution - self.gradient, self.spectrum
        if self.setting.null_space is not None:
            self.setting.null_space.remove(mismatch)
        bound = self.space.norms(mismatch) / self.lowest
        if self.setting.preconditioner is not None and spectrum.smallest_preconditioned:
            self.setting.preconditioner(mismatch, true)
            energy = spectrum.preconditioner_norm * abs(self.space.dots(mismatch, true))
            bound = np.minimum(bound, np.sqrt(energy) / spectrum.smallest_preconditioned)
        return bound + blocks.EPS * self.space.norms(self._data) / self.operator.norm

    def effect_of(self, mismatch: ndarray, null_part: ndarray) -> tuple[ndarray, ndarray]:
        return mismatch / self.lowest, np.zeros_like(null_part)


class PrimalSystem(System):
    """g = Mᴴ misfit + offset - sΔ, with misfit = R - MΔ kept by recurrence.

    Rounding in MᴴR is relative to R, which does not shrink for inconsistent data. A gradient summed in
    extended precision comes in as `offset` instead, with R = 0.
    """

    factored = True
    _per_column = (*System._per_column, "misfit", "offset")

    def __init__(self, setting: Setting, spectrum: Spectrum, residual: Residual) -> None:
        self.adjoint = setting.operator.adjoint
        self.noise = max(setting.operator.rounding, spectrum.dropped)  #: the rounding in g, for a misfit of 1
        self.offset: ndarray | None = None
        super().__init__(setting, spectrum, residual)

    def _first_gradient(self, residual: Residual) -> ndarray:
        R, null_space = residual.value, self.setting.null_space
        # An offset would keep the gradient of the dropped singular values, which CG cannot remove.
        if residual.tail is None or self.spectrum.dropped:
            self.misfit, self.misfit_squares = R.copy(), self.space.dots(R, R)
            return self.adjoint.apply(R)
        gradient = self.adjoint.precise_product(R) + self.adjoint.apply(residual.tail())
        # Twice the working precision is not exact either.
        self._fixed_noise += 4 * blocks.EPS * self.operator.rounding * self.space.norms(R)
        return self._from_offset(gradient if null_space is None else null_space.remove(gradient))

    def _from_offset(self, offset: ndarray) -> ndarray:
        self.offset, self.misfit = offset, np.zeros((self.operator.held_shape[0], self.width), offset.dtype)
        self._fixed_noise += blocks.EPS * self.space.norms(offset)
        return offset.copy()

    @property
    def recurred(self) -> ndarray:
        return self.misfit

    def multiply(self, P: ndarray, squares: ndarray) -> ndarray:
        self.operator.apply(P, self.image)
        return self.space.dots(self.image, self.image) + self.shift * squares

    def descend(self, alpha: ndarray, P: ndarray) -> None:
        self.misfit_squares = self._move(alpha, P)
        self.update_gradient()

    def update_gradient(self) -> None:
        self.adjoint.apply_add(self.misfit, 1.0, self.solution, -self.shift, self.gradient)
        if self.offset is not None:
            self.gradient += self.offset

    def gradient_noise(self) -> ndarray:
        return self.noise * np.sqrt(self.misfit_squares) + self._fixed_noise

    def energy(self, Z: ndarray) -> ndarray:
        return self.misfit_squares

    def rounding_errors(self, iterations: int, null_gain: ndarray) -> tuple[ndarray, ndarray]:
        carried = self.operator.rounding / self.lowest**0.5 * (1 + iterations**0.5) * self.farthest
        unseen = (self.gradient_noise() + _UNDERFLOW) / self.lowest
        if not self.spectrum.dropped:
            return carried + unseen, np.zeros_like(null_gain)
        drift = carried + self.gradient_noise() * null_gain
        return drift + unseen, drift

    def effect_of(self, mismatch: ndarray, null_part: ndarray) -> tuple[ndarray, ndarray]:
        drift = null_part if self.spectrum.dropped else np.zeros_like(null_part)
        return mismatch / self.lowest**0.5 + drift, drift


class DualSystem(PrimalSystem):
    """The primal recurrence on Mᴴ, with R as its offset. Its misfit is then -MᴴW = -Δ."""

    def _first_gradient(self, residual: Residual) -> ndarray:
        return self._from_offset(self._balanced(residual.value))

    @property
    def step(self) -> ndarray:
        return -self.misfit

    @property
    def step_size(self) -> ndarray:
        return np.sqrt(self.misfit_squares)

    def length_of(self, squares: ndarray, curvature: ndarray) -> ndarray:
        return np.sqrt(curvature)

    def error(self, rho: ndarray, gain: ndarray) -> ndarray:
        # The error of Δ is at most the energy norm of the error of W.
        bound = self.gradient_squares / self.lowest
        if self.spectrum.smallest_preconditioned:
            bound = np.minimum(bound, rho / self.spectrum.smallest_preconditioned)
        return np.sqrt(bound)

    def rounding_errors(self, iterations: int, null_gain: ndarray) -> tuple[ndarray, ndarray]:
        drift = self.operator.rounding * (1 + iterations**0.5) * self.farthest
        return drift + self.gradient_noise() / self.lowest**0.5 + _UNDERFLOW / self.lowest, drift

    def effect_of(self, mismatch: ndarray, null_part: ndarray) -> tuple[ndarray, ndarray]:
        return mismatch, mismatch

    def effect_of_gradient(self, mismatch: ndarray) -> ndarray:
        return mismatch / self.lowest**0.5
