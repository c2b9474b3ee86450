"""What a solver says of itself, and what its set-up gives to the search for the rank."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._algebra.matrix import Matrix
from .._algebra.operator import Operator
from .._algebra.power import Map
from .._factors.augmented import Augmented
from .._factors.backend import Factor, Pins
from .._krylov.square import SquareStepper
from .._krylov.stepper import CGStepper
from .._proximal.setup import Reusable, Setup
from .._rank.scaling import Scaling
from .._runtime.budget import Budget, Trial
from .system import System


class Cost(NamedTuple):
    """In rough seconds. No clock is read, so that the same call always takes the same solver."""

    seconds: float
    is_final: bool = True  #: otherwise it errs low, and a better estimate can be had
    iteration_seconds: float = 0.0  #: for one column, if the number of iterations is only a guess


#: The cost of a solver that has turned out not to suit its system.
OUT_OF_THE_QUESTION = Cost(1e30)


@dataclass(frozen=True)
class ByCG:
    stepper: CGStepper
    graph: Matrix | None = None  #: of its preconditioner


@dataclass(frozen=True)
class ByFactor:
    """Of the equilibrated K, which is M or a Gram matrix."""

    K: Operator
    scaling: Scaling
    #: Calls its argument with a way to factor, and again with a more stable one if that raises `Unstable`.
    first_stable: Callable[[Callable[[Callable[[Pins], Factor]], Any]], Any]


@dataclass(frozen=True)
class ByShiftedFactor:
    solves: tuple[Map, Map]  #: with M + εI and with its adjoint
    shift: float


@dataclass(frozen=True)
class ByAugmentedFactor:
    #: Calls its second argument with the factor for that λ, in the same way.
    first_stable: Callable[[float, Callable[[Augmented], Any]], Any]


Steps = ByCG | SquareStepper | ByFactor | ByShiftedFactor | ByAugmentedFactor


class Solver(ABC):
    inner: str  #: the value of the option that asks for it
    method: str  #: what `Result.method` says
    #: It assumes that M is semidefinite.
    energy = False
    #: Up to this many null vectors, it pays to collect a basis for it.
    basis_pays: float = 0
    needs_basis = True  #: unless `basis_pays` is 0
    #: It is of use only once the null space has proved too large for another.
    awaits_large_null_space = False
    #: Its preconditioner was not made from M, so its failure says nothing about M.
    is_user_supplied = False
    #: No other solver can do better where it finds the rank unclear or meets its precision limit.
    is_decisive = False
    #: From this many columns it may be set up in another way.
    many_columns = math.inf

    def __init__(self, system: System) -> None:
        self.system = system

    @property
    def strength(self) -> float:
        """It is given up when a stronger solver would be quicker than the work that it has left."""
        return ("cg", "amg", "direct").index(self.inner)

    @abstractmethod
    def costs(self, columns: int, budget: Budget) -> Iterator[Cost]:
        """Ever better estimates for a whole solve. The chooser asks for the next only if it needs it."""

    @abstractmethod
    def setup(self, columns: int, trial: Trial, budget: Budget) -> Steps:
        """Raises `RouteFailed`."""

    def trial(self, against_rivals: Trial) -> Trial:
        """When it is given up."""
        return against_rivals

    def reusable(self, setup: Setup, budget: Budget) -> Reusable | None:
        """What of this set-up may precondition other values of M."""
        return None
