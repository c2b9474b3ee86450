"""A way to take the step, with what a probe has proved about it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from numpy import ndarray

from .._algebra.blocks import EPS
from .._algebra.operator import Operator
from .._algebra.status import Failure
from .._algebra.step import Stepper
from .._projectors.basis import Basis
from .._runtime.budget import Budget
from .choice import KrylovPlan


@dataclass(frozen=True)
class NullSpace:
    """One side's null space."""

    present: bool = False
    basis: Basis | None = None
    #: The share of a vector that projecting may put on the wrong side.
    leak: float = 0.0


@dataclass(frozen=True)
class Route:
    inner: str
    stepper: Stepper
    adjoint_stepper: Stepper
    shift: float  #: the automatic 1/μ
    #: At most the smallest singular value that counts. 0 if nothing is known.
    smallest: float = 0.0
    #: An exact step Δ leaves an error of at most this times ‖Δ‖.
    remaining: float = 0.0
    right: NullSpace = NullSpace()
    left: NullSpace = NullSpace()
    #: The power of M in the step's matrix: 1 for the energy form.
    power: int = 2
    #: Why this route's answers cannot be vouched for, if they cannot.
    doubt: Failure | None = None
    #: The same route with its bases or its bound refined, where they are not yet.
    sharpened: Callable[[Budget], "Route"] | None = None
    #: How to reuse the set-up for a matrix with other values.
    reuse: KrylovPlan | None = None
    #: The entries of a matrix-free operator, if this route found them.
    assembled: Operator | None = None
    #: How far rounding may have put those entries from the operator, in norm.
    uncertainty: float = 0.0

    @property
    def adjoint(self) -> "Route":
        sharpen = self.sharpened
        return replace(
            self,
            stepper=self.adjoint_stepper,
            adjoint_stepper=self.stepper,
            right=self.left,
            left=self.right,
            sharpened=sharpen and (lambda budget: sharpen(budget).adjoint),
            assembled=self.assembled and self.assembled.adjoint,
        )

    def floor(self, size: ndarray, travelled: ndarray, residual_norm: ndarray, noise: ndarray) -> ndarray:
        """The part of the error that no further step removes. `travelled` is ‖x0‖ plus every ‖Δ‖."""
        floor = EPS * size + (noise + self.left.leak * residual_norm) / self.smallest
        if self.uncertainty:
            misfit = residual_norm / self.smallest if self.left.present else 0.0
            floor = floor + self.uncertainty / self.smallest * (travelled + misfit)
        return floor + (self.right.leak + EPS) * travelled if self.right.present else floor
