"""Step on a tall M = [X S] by steps on S alone, where X is a few dense columns such as covariates.

This is Frisch, Waugh and Lovell's elimination. Fit X by G = S†X, and factor what is left as X - S G = Q T.
If T is regular, M has the null vectors of S and no others, and

    M† = [0; S†] + V Qᴴ,    with V = [I; -G] T⁻¹.

The units of X then play no part, and the rows of M† that belong to X take no solve at all.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import EPS, TINY
from .._algebra.margins import CLEAR_ROUNDINGS, RANK_GAP
from .._algebra.matrix import Matrix, as_matrix
from .._algebra.status import RouteFailed
from .._algebra.step import Candidate, InnerStep, Residual, Rule
from .._proximal.run import Run
from .._proximal.setup import NullSpace, Setup
from .._proximal.task import Block, Goal
from .._runtime.budget import Budget

# The relative error of G at first, which leaves room for the default rtol, and when it is sharpened.
_ROUGH, _FINE = 2e-11, 8 * EPS


@dataclass(frozen=True)
class Split:
    """M is X in the columns `border`, and S / `scale` in the columns `rest`."""

    M: Matrix
    border: ndarray
    rest: ndarray
    S: Matrix
    scale: float

    @classmethod
    def of(cls, M: Matrix, border: ndarray) -> "Split":
        rest = np.delete(np.arange(M.shape[1]), border)
        csr = M.csr[:, rest]
        exponent = blocks.bring_near_one(csr.data)
        return cls(M, border, rest, as_matrix(csr), 2.0**-exponent)


class DependentBorder(RouteFailed):
    """Some of the dense columns may take part in a null vector. That is for the rank test to say."""

    def __init__(self, independent: ndarray) -> None:
        super().__init__()
        self.independent = independent


@dataclass(frozen=True)
class _Term:
    """V Qᴴ, with bounds on its errors."""

    V: ndarray
    Q: ndarray
    overlap: ndarray  #: SᴴQ, which an exact G would make zero
    gain: float  #: ‖V‖
    slip: float  #: the error of V
    tilt: float  #: the angle between Q and its exact counterpart
    rounding: float  #: relative, in Q and V


@dataclass(frozen=True)
class BorderedStepper:
    split: Split
    on_S: Setup  #: oriented as this stepper is
    term: _Term
    is_adjoint: bool = False

    def step(self, residual: Residual, shift: float, rule: Rule, budget: Budget) -> InnerStep:
        split, term, on_S, R, tail = self.split, self.term, self.on_S, residual.value, residual.tail
        if self.is_adjoint:
            amounts = term.V.conj().T @ R
            residual = Residual(R[split.rest], tail and (lambda: tail()[split.rest]))
        else:
            amounts = term.Q.conj().T @ R

        def whole(part: ndarray, columns: ndarray) -> ndarray:
            if self.is_adjoint:
                return split.scale * part + term.Q @ amounts[:, columns]
            delta = term.V @ (amounts[:, columns] - term.overlap.conj().T @ part)
            delta[split.rest] += split.scale * part
            return delta

        def accepts(candidate: Candidate) -> ndarray:
            delta, error = whole(candidate.delta, candidate.columns), 2 * split.scale * candidate.error
            return rule.accepts(replace(candidate, delta=delta, size=blocks.norms(delta), error=error))

        step = on_S.stepper.step(residual, on_S.shift, Rule(accepts, measured=rule.measured), budget)
        length, data, along = blocks.norms(step.delta), blocks.norms(residual.value), blocks.norms(amounts)
        strayed = (on_S.right.angle + EPS) * length
        leak = on_S.left.leak + (on_S.left.angle / on_S.sigma_min if on_S.left.misprojections else 0.0)
        error = step.error + on_S.remaining * (length + step.error) + leak * data + strayed
        if self.is_adjoint:
            lasting = term.rounding * (along + blocks.norms(abs(term.V).T @ abs(R)))
            passing = term.slip * data + 2 * term.tilt * along
        else:
            lasting = term.slip * along
            misfitted = np.linalg.norm(term.overlap) * error + term.tilt**2 * along + term.rounding * data
            passing = term.gain * misfitted
        delta, error = whole(step.delta, np.arange(R.shape[1])), split.scale * error + lasting + passing
        drift = split.scale * (step.drift + strayed) + lasting
        met = rule.accepts(Candidate(np.arange(R.shape[1]), delta, blocks.norms(delta), error, 1))
        return InnerStep(
            delta, error, drift, step.iterations, ~(met | step.cut_short), step.cut_short, step.trace
        )


def bordered(split: Split, on_S: Setup, rtol: float, budget: Budget) -> Setup:
    """The set-up of M from that of S. Raises `RouteFailed`."""
    while rtol == _FINE and on_S.sharpened:
        on_S = on_S.sharpened(budget)
    if on_S.failure or on_S.warning or not on_S.sigma_min:
        raise RouteFailed
    term, nullity = _term(split, on_S, rtol, budget), on_S.nullity(split.S.shape)
    return Setup(
        BorderedStepper(split, on_S, term),
        BorderedStepper(split, on_S.oriented(True), term, is_adjoint=True),
        sigma_min=1 / (split.scale / on_S.sigma_min + (term.gain + term.slip) / (1 - term.tilt)),
        right=NullSpace(on_S.right.present, counted=nullity),
        left=NullSpace(True),
        sharpened=None if rtol == _FINE else partial(bordered, split, on_S, _FINE),
        inner=on_S.inner,
        method=f"{on_S.method}, with the dense columns eliminated",
    )


def first_bordered(split: Split, on_S: Setup, budget: Budget) -> Setup:
    return bordered(split, on_S, _ROUGH, budget)


def _term(split: Split, on_S: Setup, rtol: float, budget: Budget) -> _Term:
    S, X = split.S, split.M.adjoint.csr[split.border].conj().T.toarray(order="C")
    exponents = -np.frexp(blocks.peaks(X))[1]
    X = blocks.times_power_of_two(X, exponents)
    fit = Run(S, on_S, Block(X), Goal(rtol)).to_end(budget)
    budget.check()
    if not np.isfinite(fit.error).all():
        raise RouteFailed
    left_over = S.residual(X, fit.X, precise=True)
    gradient, lengths = S.adjoint.apply(left_over), blocks.norms(left_over)
    # For each column, a bound on S times the error of G, and then with what rounding M could leave.
    unfitted = (blocks.norms(gradient) + S.rounding * lengths) / on_S.sigma_min
    doubts = unfitted + CLEAR_ROUNDINGS * (EPS * blocks.norms(X) + S.rounding * fit.size)
    _, sizes, mixes = np.linalg.svd(np.linalg.qr(left_over, mode="r") / np.maximum(doubts, TINY))
    inverse = mixes.conj().T / np.maximum(sizes, EPS) / doubts[:, None]  # T⁻¹
    reach = np.linalg.norm(inverse, axis=1)
    if not (is_clear := RANK_GAP * doubts * reach * reach.size < 1).all():
        raise DependentBorder(split.border[is_clear])
    V = np.empty((split.M.shape[1], reach.size), X.dtype)
    V[split.border], V[split.rest] = np.exp2(exponents)[:, None] * inverse, -split.scale * fit.X @ inverse
    Q = left_over @ inverse
    rounding = 4 * EPS * float(lengths @ reach) + np.linalg.norm(Q.conj().T @ Q - np.eye(reach.size))
    slip = split.scale * (fit.error + 2 * EPS * fit.size) @ reach
    return _Term(V, Q, gradient @ inverse, float(np.linalg.norm(V)), slip, unfitted @ reach, float(rounding))
