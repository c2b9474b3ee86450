"""How a solve can end."""

from dataclasses import dataclass
from enum import Enum

from numpy import ndarray


class Status(Enum):
    """Why a solve stopped."""

    __module__ = "proxinv_sparse"

    CONVERGED = "converged"
    """The error estimate is within ``rtol``."""
    NOISE = "noise"
    """The residual came down to ``noise``."""
    GTOL = "gtol"
    """The gradient norm came down to ``gtol``."""
    XTOL = "xtol"
    """The step norm came down to ``xtol``."""
    GTOL_AND_XTOL = "gtol_and_xtol"
    """Both did, as both were asked for."""
    UNVERIFIED = "unverified"
    """The iteration settled within ``rtol``, and ``verify=False`` left that unchecked."""
    RANK_UNCLEAR = "rank_unclear"
    """It is not clear which singular values count as zero."""
    BUDGET_EXHAUSTED = "budget_exhausted"
    """``maxiter`` or ``max_time`` ran out."""
    PRECISION_LIMIT = "precision_limit"
    """Rounding keeps the error estimate above ``rtol``."""
    STALLED = "stalled"
    """No available route makes progress."""


@dataclass(frozen=True)
class Failure:
    status: Status
    cause: str
    remedy: str = ""

    @property
    def message(self) -> str:
        return f"{self.cause}. {self.remedy or _REMEDIES[self.status]}"


_REMEDIES = {
    Status.RANK_UNCLEAR: "Set rcond inside a gap between singular values, or regularise with damp or noise.",
    Status.BUDGET_EXHAUSTED: "Raise maxiter or max_time, loosen rtol, or choose a faster route with inner, "
    "preconditioner or mu.",
    Status.PRECISION_LIMIT: "Loosen rtol to the error estimate, or regularise with rcond, damp or noise.",
    Status.STALLED: "Try inner='direct' or a preconditioner, or regularise with damp or noise.",
}

OUT_OF_BUDGET = Failure(Status.BUDGET_EXHAUSTED, "The budget ran out before the stop was reached")
UNPROBED = Failure(
    Status.BUDGET_EXHAUSTED, "The budget ran out before small singular values could be ruled out"
)
AT_PRECISION_LIMIT = Failure(
    Status.PRECISION_LIMIT, "Rounding limits the precision of x for this operator and data"
)
TOO_SLOW = Failure(
    Status.STALLED, "The inner iteration stalled: the operator is too ill conditioned for this route"
)
CROWDED = Failure(Status.RANK_UNCLEAR, "The rank is unclear: singular values crowd the cut")
DROWNED = Failure(
    Status.RANK_UNCLEAR,
    "The rank is unclear: some singular values are no larger than the operator's rounding",
)
SCALING_CHANGES_RANK = Failure(
    Status.RANK_UNCLEAR, "The rank is unclear: it changes when rows and columns are rescaled"
)
INDEFINITE = Failure(Status.STALLED, "The matrix or its preconditioner is not semidefinite")
LARGE_NULL_SPACE = Failure(Status.STALLED, "The null space is too large for this route")
NO_MEMORY = Failure(
    Status.STALLED,
    "The set-up of this route does not fit in memory",
    "Free some memory, or choose a lighter route with inner='amg' or inner='cg'.",
)
BELOW_LEAST_RESIDUAL = Failure(
    Status.STALLED,
    "No x brings the residual down to noise",
    "Raise noise above residual_norm, or leave it out.",
)
OUT_OF_RANGE = Failure(
    Status.PRECISION_LIMIT, "The answer is beyond the range of double precision", "Rescale M or d."
)


class RouteFailed(Exception):
    """A route cannot serve this operator. Another may."""

    failure = TOO_SLOW

    def __init__(self, failure: Failure | None = None, null_vectors: ndarray | None = None) -> None:
        """`null_vectors` were found on the way, and spare the next route their search."""
        super().__init__(failure)
        self.failure, self.null_vectors = failure or self.failure, null_vectors


class NotSemidefinite(RouteFailed):
    """The matrix or its preconditioner turned out to have a negative eigenvalue."""

    failure = INDEFINITE


class Unresolved(RouteFailed):
    """A solve or a projection did not converge at this shift."""

    failure = CROWDED


class Unstable(Unresolved):
    """Elimination met a zero pivot, or the factor is too poor for refinement to mend."""


class NoAdjoint(TypeError):
    """A product with the adjoint was asked of an operator that offers none."""

    def __init__(self) -> None:
        super().__init__(
            "M has no rmatvec, and this solve needs products with its adjoint. Without them M must be square "
            "and prove regular, with no damping or weights. If it is Hermitian semidefinite, "
            "say structure='psd'."
        )

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return TypeError, (str(self),)
