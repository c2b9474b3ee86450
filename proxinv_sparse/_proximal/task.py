"""What is asked of the loop for one block of columns, and what comes back."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.status import OUT_OF_BUDGET, Failure, Status
from .criteria import Armijo, Luque


@dataclass(frozen=True)
class Record:
    """One proximal step. With several columns, each number is the largest among them."""

    __module__ = "proxinv_sparse"

    k: int  #: The step's number, from 0, and from 0 again after a change of route.
    inner: str  #: The family of the route that took the step.
    mu: float  #: Its μ, which is infinite where the step solves with M itself.
    step_norm: float  #: ‖X₊ - X‖.
    residual_norm: float  #: ‖D - M X₊‖.
    error_estimate: float  #: The relative error of X₊, erring high.
    inner_error: float  #: A bound on ‖X₊ - exact step‖.
    inner_iterations: int  #: Krylov iterations, or solves with a factor.
    floored: bool  #: Whether the inner solver could get no closer before the rule held.
    #: Pairs of an inner iteration's number and the relative residual of the step's system.
    inner_trace: tuple[tuple[int, float], ...] = field(repr=False)
    #: The right side of Luque's rule. Infinite under Armijo's, and in a record stored by the first release.
    inner_tolerance: float = field(default=np.inf, kw_only=True)


@dataclass(frozen=True, eq=False)
class Step(Record):
    """A `Record` with its iterate, as `proximal_steps` and ``callback`` give it."""

    __module__ = "proxinv_sparse"

    x: ndarray = field(repr=False)  #: X₊, in a new array.
    columns: ndarray = field(repr=False)  #: The columns of the data that `x` belongs to.


@dataclass(frozen=True)
class Goal:
    """The caller's wishes, in the caller's units."""

    rtol: float
    mu: Callable[[int], float] | None = None
    constant_mu: bool = True
    criterion: Luque | Armijo | None = None
    gtol: float | None = None
    xtol: float | None = None
    most_steps: float = np.inf
    #: The number of columns in the whole solve, which decides how much set-up pays.
    columns: int = 1
    #: Whether the error estimate will be reported, and so should be tight.
    measures: bool = False
    atol: float = 0.0
    #: Otherwise the caller vouches that no small singular value hides, and nothing is probed.
    verifies: bool = True

    @property
    def stops_like_the_paper(self) -> bool:
        return self.gtol is not None or self.xtol is not None

    @property
    def has_own_stop(self) -> bool:
        """Whether something other than the error estimate ends the solve."""
        return self.stops_like_the_paper or not self.verifies

    @property
    def follows_paper(self) -> bool:
        return self.mu is not None or self.criterion is not None


@dataclass(frozen=True)
class Block:
    """Columns in the solver's units. The caller's M is 2**matrix_exponent times ours, and so on."""

    D: ndarray
    X0: ndarray | None = None
    matrix_exponent: int = 0
    data_exponents: ndarray | int = 0
    noise: ndarray | None = None
    #: Told of every step, with the iterate and the places of its columns in the first block.
    observer: Callable[[Record, ndarray, ndarray], None] | None = None
    places: ndarray | None = None
    guess: ndarray | None = None  #: near the answer, which it does not change

    @property
    def width(self) -> int:
        return self.D.shape[1]

    def exponents(self, matrix_power: int) -> ndarray:
        """From our units to the caller's: power 0 for a residual, -1 for x and 1 for a gradient."""
        return np.zeros(self.width, int) + (self.data_exponents + matrix_power * self.matrix_exponent)

    def in_callers_units(self, lengths: ndarray, matrix_power: int, columns: ndarray) -> ndarray:
        return blocks.times_power_of_two(lengths, self.exponents(matrix_power)[columns])

    def in_our_units(self, length: float) -> ndarray:
        """Of a length of x, for each column."""
        return blocks.times_power_of_two(np.full(self.width, length), -self.exponents(-1))

    def narrowed(self, kept: ndarray) -> "Block":
        if kept.size == self.width:
            return self
        X0, noise, guess = (
            None if part is None else blocks.take(part, kept) for part in (self.X0, self.noise, self.guess)
        )
        places = kept if self.places is None else self.places[kept]
        D, exponents = blocks.take(self.D, kept), self.exponents(0)[kept]
        return replace(self, D=D, X0=X0, data_exponents=exponents, noise=noise, places=places, guess=guess)


@dataclass
class Outcome:
    """The best that is known for each column of a block."""

    X: ndarray
    error: ndarray  #: a bound on ‖x - answer‖
    size: ndarray  #: ‖x‖
    residual_norm: ndarray
    ends: ndarray  #: of objects: the `Status` of the stop that was met, or a `Failure`
    inner: str
    history: list[Record] = field(default_factory=list)
    method: str = ""  #: the route in words
    nullity: int | None = None
    singular: bool = False  #: M is square, and has been shown to be
    warning: str = ""
    remark: str = ""  #: for the message alone
    inconsistent: bool = True  #: whether the data can have a part that no x fits

    @classmethod
    def at_start(cls, block: Block, size: int, inner: str) -> "Outcome":
        X = np.zeros((size, block.width), block.D.dtype) if block.X0 is None else block.X0
        unknown, ends = np.full(block.width, np.inf), np.full(block.width, OUT_OF_BUDGET, object)
        return cls(X, unknown, np.zeros(block.width), unknown.copy(), ends, inner)

    @property
    def estimate(self) -> ndarray:
        return relative_error(self.error, self.size)

    @property
    def failed(self) -> ndarray:
        return np.array([isinstance(end, Failure) for end in self.ends], bool)

    def accept(self, at: ndarray, X: ndarray, error: ndarray, size: ndarray, residual_norm: ndarray) -> None:
        """Take those of the columns numbered `at` that are no worse than before. X may be kept as it is."""
        better = error <= self.error[at]
        if better.size == self.error.size and better.all():
            self.X = X
        elif better.any():
            self.X = self.X.copy()
            self.X[:, at[better]] = X[:, better]
        for held, new in (self.error, error), (self.size, size), (self.residual_norm, residual_norm):
            held[at[better]] = new[better]

    def absorb(self, at: ndarray, other: "Outcome") -> None:
        """Take in what another route made of the columns numbered `at`."""
        met = ~other.failed
        self.error[at[met]] = np.inf
        decides = other.error <= self.error[at]
        self.accept(at, other.X, other.error, other.size, other.residual_norm)
        # A route that ran out of budget might have done better, so that is the reason to give.
        told = decides | (other.ends == OUT_OF_BUDGET)
        self.ends[at[told]] = other.ends[told]
        self.history += other.history
        if decides.any():
            self.inner, self.method, self.inconsistent = other.inner, other.method, other.inconsistent
            self.singular, self.warning = other.singular, other.warning
            self.nullity = self.nullity if other.nullity is None else other.nullity

    def settle_at_zero(self, at: ndarray, data_norm: ndarray) -> None:
        zero = np.zeros(at.size)
        self.accept(at, np.zeros((self.X.shape[0], at.size), self.X.dtype), zero, zero, data_norm)
        self.ends[at] = Status.CONVERGED


def relative_error(error: ndarray, size: ndarray) -> ndarray:
    """Relative to the answer, which may be shorter than x by the error."""
    return blocks.ratio(error, np.maximum(size - error, 0.0))
