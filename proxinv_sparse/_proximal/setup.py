"""A way to take the step, with what is known of the rank and the smallest singular value."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from numpy import ndarray

from .._algebra.recovery.recovered import Recovered
from .._algebra.status import Failure
from .._algebra.step import Projector, Stepper
from .._preconditioners.preconditioner import Prepared
from .._runtime.budget import Budget


@dataclass(frozen=True)
class NullSpace:
    """That of M or of Mᴴ."""

    present: bool = False
    projector: Projector | None = None  #: unless the steps avoid it by themselves
    #: The share of a vector that may end up on the wrong side: the angle to the true null space.
    angle: float = 0.0
    #: For the null space of Mᴴ, the error in x for each unit of the data that lies in it.
    leak: float = 0.0
    #: Samples of what projecting a residual with these errors gets wrong. They or `angle` count beside
    #: `leak`.
    misprojections: Callable[[ndarray, ndarray], list[ndarray]] | None = None
    errors: tuple[Any, ...] = ()  #: samples of the error in each vector of its basis, as matrices
    is_guess: bool = False  #: its basis was not computed, and so has exact zeros where they belong
    counted: int | None = None  #: its dimension, where the projector does not know it

    @property
    def dimension(self) -> int | None:
        size = None if self.projector is None else self.projector.size
        return 0 if not self.present else self.counted if size is None else size


@dataclass(frozen=True)
class Reusable:
    """A set-up that may precondition a matrix with other values."""

    energy: bool  #: it is near the inverse of M, and otherwise of MᴴM
    prepared: Prepared
    most_iterations: float  #: beyond these a new set-up is cheaper
    inner: str = "direct"
    method: str = "CG with the factor of earlier values"
    diagonal: ndarray | None = None  #: of the semidefinite matrix that it was made for


@dataclass(frozen=True)
class Setup:
    stepper: Stepper
    adjoint_stepper: Stepper
    shift: float = 0.0  #: the automatic 1/μ
    #: At most the smallest singular value that counts. 0 if nothing is known.
    sigma_min: float = 0.0
    #: An exact step Δ leaves an error of at most this times ‖Δ‖.
    remaining: float = 0.0
    right: NullSpace = NullSpace()
    left: NullSpace = NullSpace()
    power: int = 2  #: of M in the step's matrix
    failure: Failure | None = None  #: why its answers have no error estimate, if they have none
    warning: str = ""  #: about the rank, for answers that converge
    #: Gives the same with its bases or its bound on σ refined, where they are not yet.
    sharpened: Callable[[Budget], "Setup"] | None = None
    #: The same for a wide block, with a stepper that takes fewer products but is less sure.
    for_blocks: "Setup | None" = None
    reusable: Reusable | None = None
    semidefinite: bool = False  #: M has been shown to be
    entries: Recovered | None = None  #: of a matrix-free operator, if the steps are taken on them
    #: M stays regular if each entry changes by no more than this share of itself.
    componentwise_margin: float = 0.0
    inner: str = "cg"
    method: str = "CG on the normal equations"

    def mapped(self, change: Callable[["Setup"], "Setup"]) -> "Setup":
        """Change this and its variants alike."""
        sharpen = self.sharpened
        return replace(
            change(self),
            sharpened=sharpen and (lambda budget: sharpen(budget).mapped(change)),
            for_blocks=self.for_blocks and self.for_blocks.mapped(change),
        )

    def oriented(self, adjoint: bool) -> "Setup":
        return self.mapped(Setup._of_adjoint) if adjoint else self

    def _of_adjoint(self) -> "Setup":
        return replace(
            self,
            stepper=self.adjoint_stepper,
            adjoint_stepper=self.stepper,
            right=self.left,
            left=self.right,
            entries=self.entries and self.entries.oriented(True),
        )

    def as_guessed(self) -> "Setup":
        return replace(self, right=replace(self.right, is_guess=True), left=replace(self.left, is_guess=True))

    def nullity(self, shape: tuple[int, int]) -> int | None:
        """Either side's count gives the rank."""
        right, left = self.right.dimension, self.left.dimension
        if self.failure is not None or not self.sigma_min or (right is None and left is None):
            return None
        return right if left is None else left + shape[1] - shape[0]
