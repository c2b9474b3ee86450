"""The passage between the caller's units and the solver's, in which M and each column have sizes near 1."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.space import LOCAL, Space
from .._algebra.status import OUT_OF_RANGE, Failure, Status
from .._proximal.task import Block, Goal, Outcome, Record
from .._runtime.budget import Budget
from .form import Form

#: Told of a step, with its iterate in the caller's units and the places of its columns in the block.
Observer = Callable[[Record, ndarray, ndarray], None]

# Between these lengths no entry that matters has overflowed or underflowed.
_SAFE_LENGTHS = 1e-280, 1e300
# A guess with a larger entry, in the solver's units, is no guess at this answer.
_WILD_GUESS = 1e40


@dataclass
class Solved:
    """One block in the caller's units. Arrays and `ends` have one entry per column."""

    X: ndarray
    estimate: ndarray
    residual_norm: ndarray
    imbalance: ndarray
    ends: list[Status | Failure]
    inner: str
    history: list[Record]
    method: str = ""
    nullity: int | None = None
    singular: bool = False
    warning: str = ""  #: what the caller should be warned of, though the solve converged
    remark: str = ""  #: for the message alone

    @property
    def converged(self) -> bool:
        return not any(isinstance(end, Failure) for end in self.ends)


@dataclass(frozen=True)
class InCallersUnits:
    """The caller's matrix is sign * 2**exponent times that of `form`. Powers of two round nothing."""

    form: Form
    dtype: np.dtype
    exponent: int
    sign: float
    space: Space = LOCAL

    def _block(
        self, D: ndarray, X0: ndarray | None, noise: ndarray | None, observer: Observer | None
    ) -> Block:
        exponent, dtype = self.exponent, np.result_type(self.dtype, D, D if X0 is None else X0)
        D = np.ascontiguousarray(D, dtype)
        peaks = self.space.peaks(D)
        exponents = np.frexp(peaks)[1].astype(int)
        if X0 is not None:
            X0 = np.ascontiguousarray(X0, dtype)
            start_peaks = self.space.peaks(X0)
            from_start = np.frexp(start_peaks)[1] + exponent
            exponents = np.where(
                (start_peaks > 0) & ((peaks == 0) | (from_start > exponents)), from_start, exponents
            )
            X0 = blocks.times_power_of_two(X0, exponent - exponents)
        D = blocks.times_power_of_two(D, -exponents)
        if self.sign < 0:
            np.negative(D, out=D)
        noise = None if noise is None else blocks.times_power_of_two(np.ascontiguousarray(noise), -exponents)

        def observe(record: Record, X: ndarray, places: ndarray) -> None:
            assert observer is not None
            observer(record, blocks.times_power_of_two(X, exponents[places] - exponent), places)

        return Block(D, X0, exponent, exponents, noise, observer and observe)

    def solve(
        self,
        D: ndarray,
        X0: ndarray | None,
        noise: ndarray | None,
        goal: Goal,
        budget: Budget,
        observer: Observer | None,
        guess: ndarray | None = None,
    ) -> Solved:
        block = self._block(D, X0, noise, observer)
        if guess is not None:
            guess = np.ascontiguousarray(guess if block.D.dtype.kind == "c" else guess.real, block.D.dtype)
            guess = blocks.times_power_of_two(guess, -block.exponents(-1))
            block = replace(block, guess=np.where(self.space.peaks(guess) < _WILD_GUESS, guess, 0))
        outcome, imbalance = self.form.solve(block, goal, budget), np.zeros(block.width)
        if outcome.inconsistent:
            imbalance = blocks.ratio(outcome.residual_norm, self.space.norms(block.D))
            imbalance[np.isinf(imbalance)] = 0.0
        if goal.atol and block.noise is None and not goal.has_own_stop:
            outcome.ends[outcome.error <= block.in_our_units(goal.atol)] = Status.CONVERGED
        X, estimate = blocks.times_power_of_two(outcome.X, block.exponents(-1)), outcome.estimate
        sizes = blocks.times_power_of_two(outcome.size, block.exponents(-1))
        if not (sizes.min() > _SAFE_LENGTHS[0] and sizes.max() < _SAFE_LENGTHS[1]):
            share = _lost_to_range(X, outcome, block, self.space)
            estimate += share
            outcome.ends[(share > 0) & (estimate > goal.rtol)] = OUT_OF_RANGE
        residual_norm = blocks.times_power_of_two(outcome.residual_norm, block.exponents(0))
        ends, route = list(outcome.ends), (outcome.inner, outcome.history, outcome.method, outcome.nullity)
        return Solved(
            X,
            estimate,
            residual_norm,
            imbalance,
            ends,
            *route,
            outcome.singular,
            outcome.warning,
            outcome.remark,
        )

    def steps(
        self, D: ndarray, X0: ndarray | None, goal: Goal, budget: Budget
    ) -> Iterator[tuple[Record, ndarray]]:
        block = self._block(D, X0, None, None)
        for record, X in self.form.steps(block, goal, budget):
            yield record, blocks.times_power_of_two(X, block.exponents(-1))


def _lost_to_range(X: ndarray, outcome: Outcome, block: Block, space: Space) -> ndarray:
    """The share of x that overflow or underflow took in the caller's units."""
    lost = blocks.times_power_of_two(X, -block.exponents(-1)) - outcome.X
    overflowed = space.total(np.count_nonzero(~np.isfinite(lost), axis=0)) > 0
    lost[:, overflowed] = 0
    return np.where(overflowed, np.inf, blocks.ratio(space.norms(lost), outcome.size))
