"""What a preconditioner offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from .._algebra.matrix import Matrix
from .._algebra.power import Map
from .._runtime.budget import Budget

#: Writes B X, for B ≈ H⁻¹, to its second argument. It may keep work blocks, and so serves one thread.
Application = Callable[[ndarray, ndarray], None]


@dataclass(frozen=True)
class Prepared:
    application: Callable[[float, Budget], Application]  #: for a step with this shift
    is_diagonal: bool = False

    @classmethod
    def of_map(cls, apply: Map) -> "Prepared":
        return cls(lambda shift, budget: lambda G, out: np.copyto(out, apply(G)))


@dataclass(frozen=True)
class Work:
    """What a preconditioned solve is expected to take."""

    set_up_seconds: float
    application_seconds: float
    iterations: float
    is_final: bool = True


#: The work of one that has turned out not to suit its matrix.
UNSUITED = Work(1e30, 0.0, 0.0)


class Preconditioner(ABC):
    """A way to approximate the inverse of one matrix."""

    inner: str  #: the value of the option that asks for it
    words: str
    needs_couplings = True  #: otherwise the diagonal alone will do
    many_columns = np.inf  #: from which it may be built in another way

    def __init__(self, A: Matrix, near_null_space: ndarray | None = None, *, columns: int = 1) -> None:
        """`columns` is the number of right-hand sides to expect. Many repay a dearer set-up."""
        self.A, self.near_null_space, self.columns = A, near_null_space, columns

    @classmethod
    def suits(cls, matrix: Matrix) -> bool:
        return True

    @abstractmethod
    def works(self, budget: Budget) -> Iterator[Work]:
        """Ever better estimates, of which all but the last err low."""

    @abstractmethod
    def build(self, shift: float, budget: Budget) -> Prepared | None:
        """For A + shift I. None if it would change nothing."""

    def build_adjoint(self, forward: Prepared, budget: Budget) -> Prepared:
        """For Aᴴ, given what was built for A."""
        return forward if self.A.is_hermitian else type(self)(self.A.adjoint).build(0.0, budget) or forward


def product_seconds(matrix: Matrix) -> float:
    """One product with its share of a Krylov method's updates."""
    return 0.8e-9 * matrix.csr.nnz + 1e-9 * sum(matrix.shape) + 1.5e-5


def made_definite(A: Matrix, shift: float, margin: float) -> Matrix:
    """A + shift I, with a share of the diagonal added that outweighs the rounding in a singular A."""
    diagonal = A.diagonal.real
    return A.shifted(np.where((diagonal == 0) & (shift == 0), diagonal.max(), shift + margin * diagonal))
