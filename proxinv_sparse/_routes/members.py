"""Every route. Among equal prices, the first listed is tried first."""

from .assembly import Assembly
from .augmented import AugmentedFactor
from .cg import PlainCG, PreconditionedCG
from .cuts import WithDeclaredNullSpace, WithoutStrayLines
from .on_matrix import KrylovOnMatrix
from .rescaled import Rescaled
from .route import Route
from .square import ShiftedFactor, SquareFactor
from .supplied import ApproximateInverse, FromNearbyMatrix, Reused

ROUTES: tuple[type[Route], ...] = (
    WithDeclaredNullSpace,
    WithoutStrayLines,
    Reused,
    FromNearbyMatrix,
    ApproximateInverse,
    Rescaled,
    PreconditionedCG,
    KrylovOnMatrix,
    PlainCG,
    ShiftedFactor,
    SquareFactor,
    AugmentedFactor,
    Assembly,
)
