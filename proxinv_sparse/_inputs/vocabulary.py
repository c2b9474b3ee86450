"""The one vocabulary of options."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypedDict

from numpy import ndarray
from numpy.typing import ArrayLike

from .._proximal.criteria import Armijo, Luque
from .._proximal.task import Step

#: A SciPy sparse array or matrix, a dense array, or anything with ``shape`` and ``matvec``.
MatrixLike = Any
#: Takes the number of inner iterations so far, the phase, and the relative residual.
Monitor = Callable[[int, str, float], object]


class SolveOptions(TypedDict, total=False):
    """The options that may change from one solve to the next."""

    rtol: float
    atol: float
    verify: bool
    x0: ArrayLike | None
    guess: ArrayLike | None
    targets: ArrayLike | None
    noise: ArrayLike | None
    mu: float | Callable[[int], float] | None
    criterion: Luque | Armijo | None
    gtol: float | None
    xtol: float | None
    maxiter: int | None
    max_time: float | None
    callback: Callable[[Step], object] | None
    monitor: Monitor | None
    threads: int | None
    progress: bool | None


class Options(SolveOptions, total=False):
    """All options. Those added here shape the set-up."""

    inner: Literal["auto", "cg", "amg", "direct"]
    structure: Literal["auto", "general", "psd"]
    preconditioner: MatrixLike | None
    null_space: MatrixLike | None
    near_null_space: ArrayLike | None
    mass: MatrixLike | None
    rcond: float | None
    damp: float | Literal["gcv"]
    weights: MatrixLike | None
    penalty: MatrixLike | None
    constraints: MatrixLike | None
    solves: int


@dataclass(frozen=True)
class Settings:
    """Options that have been checked, with their defaults. Arrays are copies."""

    rtol: float = 1e-8
    x0: ndarray | None = None
    noise: ndarray | None = None
    mu: float | Callable[[int], float] | None = None
    criterion: Luque | Armijo | None = None
    gtol: float | None = None
    xtol: float | None = None
    maxiter: int | None = None
    max_time: float | None = None
    callback: Callable[[Step], object] | None = None
    threads: int | None = None
    progress: bool | None = None
    inner: str = "auto"
    structure: str = "auto"
    preconditioner: MatrixLike | None = None
    null_space: MatrixLike | None = None
    near_null_space: ndarray | None = None
    mass: MatrixLike | None = None
    rcond: float | None = None
    damp: float | Literal["gcv"] = 0.0
    weights: MatrixLike | None = None
    penalty: MatrixLike | None = None
    solves: int = 1
    constraints: MatrixLike | None = None
    targets: ndarray | None = None
    atol: float = 0.0
    verify: bool = True
    guess: ndarray | None = None
    monitor: Monitor | None = None

    @property
    def has_vectors(self) -> bool:
        """Whether some option belongs to the space of x, and so not to the adjoint's."""
        return not (self.x0 is None and self.guess is None and self.targets is None)

    @property
    def chooses_damp(self) -> bool:
        """Whether the damping is found from the data."""
        return self.damp == "gcv" or (self.penalty is not None and self.noise is not None)
