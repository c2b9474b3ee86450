"""Step on a tall M = [X S] by steps on S alone, where X is a few dense columns such as covariates.

This is Frisch, Waugh and Lovell's elimination. Fit X by G = S†X, and factor what is left as X - S G = Q T.
If T is regular, M has the null vectors of S and no others, and

    M† = [0; S†] + V Qᴴ,    with V = [I; -G] T⁻¹.

The units of X then play no part, and the rows of M† that belong to X take no solve at all. A column
of X that the others fit is left out of T. It adds a null vector, which is then projected out.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.linalg
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import EPS
from .._algebra.margins import CLEAR_ROUNDINGS, NULL_ROUNDINGS, RANK_GAP
from .._algebra.matrix import Matrix, as_matrix
from .._algebra.status import RouteFailed
from .._algebra.step import Candidate, InnerStep, Residual, Rule
from .._proximal.run import Run
from .._proximal.setup import NullSpace, Setup
from .._proximal.task import Block, Goal
from .._runtime.budget import Budget
from .doubts import faint_rows
from .scaling import Scaling

# The relative error of G at first, which leaves room for the default rtol, and when it is sharpened.
_ROUGH, _FINE = 2e-11, 8 * EPS
# A column is kept if what the others leave of it is this many times what errors could.
_CLEAR = 100 * RANK_GAP
# The relative error of a correction to a null vector.
_CORRECTION, _MOST_CORRECTIONS = 1e-5, 3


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
class _Null:
    """The null vectors that X adds to those of S."""

    N: ndarray  #: orthonormal
    image: float = 0.0  #: at least ‖M N‖, rounding included
    drift: float = 0.0  #: the part of N in the null space of S
    gain: float = 0.0  #: at least ‖M†‖

    @property
    def angle(self) -> float:
        return self.image * self.gain + self.drift

    def removed_from(self, X: ndarray) -> ndarray:
        return X - self.N @ (self.N.conj().T @ X) if self.N.size else X


@dataclass(frozen=True)
class BorderedStepper:
    split: Split
    on_S: Setup  #: oriented as this stepper is
    term: _Term
    null: _Null
    is_adjoint: bool = False

    def step(self, residual: Residual, shift: float, rule: Rule, budget: Budget) -> InnerStep:
        split, term, null, on_S, R = self.split, self.term, self.null, self.on_S, residual.value
        if self.is_adjoint:
            balanced = null.removed_from(R)
            amounts, residual = term.V.conj().T @ balanced, Residual(balanced[split.rest])
        else:
            amounts = term.Q.conj().T @ R

        def whole(part: ndarray, columns: ndarray) -> ndarray:
            if self.is_adjoint:
                delta = term.Q @ amounts[:, columns]
                blocks.add_multiples(delta, np.full(columns.size, split.scale), part)
                return delta
            delta = term.V @ (amounts[:, columns] - term.overlap.conj().T @ part)
            delta[split.rest] += split.scale * part
            return null.removed_from(delta)

        along = blocks.norms(amounts)
        needs_delta = bool(np.isinf(rule.tolerance(np.zeros(1, int), np.ones(1)))[0])

        def accepts(candidate: Candidate) -> ndarray:
            error = 2 * split.scale * candidate.error
            longest = split.scale * candidate.size + along[candidate.columns] * (
                1 if self.is_adjoint else term.gain
            )
            if not (needs_delta or rule.accepts(replace(candidate, size=longest, error=error)).any()):
                return np.zeros(error.size, bool)
            delta = whole(candidate.delta, candidate.columns)
            return rule.accepts(replace(candidate, delta=delta, size=blocks.norms(delta), error=error))

        if residual.value.any():
            step = on_S.stepper.step(residual, on_S.shift, Rule(accepts, measured=rule.measured), budget)
        else:  # as for the rows of M† that belong to X
            nothing = np.zeros((split.S.shape[not self.is_adjoint], R.shape[1]), R.dtype)
            step = InnerStep.of_factor(nothing, 0 * along, 0 * along, 1, along >= 0)
        length, data = blocks.norms(step.delta), blocks.norms(residual.value)
        strayed = (on_S.right.angle + EPS) * length
        leak = on_S.left.leak + (on_S.left.angle / on_S.sigma_min if on_S.left.misprojections else 0.0)
        error = step.error + on_S.remaining * (length + step.error) + leak * data + strayed
        if self.is_adjoint:
            lasting = term.rounding * (along + blocks.norms(abs(term.V).T @ abs(R)))
            passing = term.slip * data + 2 * term.tilt * along + EPS * data * split.scale / on_S.sigma_min
            misbalanced = null.image * (along + split.scale * length) + null.drift * blocks.norms(
                R[split.rest]
            )
            lasting += null.gain * (misbalanced + null.angle * blocks.norms(abs(null.N).T @ abs(R)))
        else:
            lasting = term.slip * along + null.angle * (split.scale * length + term.gain * along)
            misfitted = np.linalg.norm(term.overlap) * error + term.tilt**2 * along + term.rounding * data
            passing = term.gain * misfitted + null.image * null.gain**2 * data
        delta, error = whole(step.delta, np.arange(R.shape[1])), split.scale * error + lasting + passing
        drift = split.scale * (step.drift + strayed) + lasting
        met = rule.accepts(Candidate(np.arange(R.shape[1]), delta, blocks.norms(delta), error, 1))
        return InnerStep(
            delta, error, drift, step.iterations, ~(met | step.cut_short), step.cut_short, step.trace
        )


def bordered(split: Split, on_S: Setup, budget: Budget, rtol: float = _ROUGH) -> Setup:
    """The set-up of M from that of S. Raises `RouteFailed` unless the rank is plain to see."""
    while rtol == _FINE and on_S.sharpened:
        on_S = on_S.sharpened(budget)
    if on_S.failure or on_S.warning or not on_S.sigma_min:
        raise RouteFailed
    term, guesses, drifts = _term(split, on_S, rtol, budget)
    gain = split.scale / on_S.sigma_min + (term.gain + term.slip) / (1 - term.tilt)

    def setup(null: _Null) -> Setup:
        nullity, added = on_S.nullity(split.S.shape), null.N.shape[1]
        counted = None if nullity is None else nullity + added
        return Setup(
            BorderedStepper(split, on_S, term, null),
            BorderedStepper(split, on_S.oriented(True), term, null, is_adjoint=True),
            sigma_min=1 / gain,
            right=NullSpace(on_S.right.present or added > 0, angle=null.angle, counted=counted),
            left=NullSpace(True),
            sharpened=None if rtol == _FINE else partial(bordered, split, on_S, rtol=_FINE),
            inner=on_S.inner,
            method=f"{on_S.method}, with the dense columns eliminated",
        )

    first = setup(_Null(guesses[:, :0]))
    return setup(_refined(split.M, first, guesses, drifts, budget)) if guesses.size else first


def _term(split: Split, on_S: Setup, rtol: float, budget: Budget) -> tuple[_Term, ndarray, ndarray]:
    """With a guess at the null vector of each column left out, and its part in the null space of S."""
    S, X = split.S, split.M.adjoint.csr[split.border].conj().T.toarray(order="C")
    exponents = -np.frexp(blocks.peaks(X))[1]
    X = blocks.times_power_of_two(X, exponents)
    fit = Run(S, on_S, Block(X), Goal(rtol)).to_end(budget)
    budget.check()
    if not np.isfinite(fit.error).all():
        raise RouteFailed
    vectors = np.empty((split.M.shape[1], X.shape[1]), X.dtype)  # [I; -G]
    vectors[split.border], vectors[split.rest] = np.diag(np.exp2(exponents)), -split.scale * fit.X
    left_over, slips = S.residual(X, fit.X, precise=True), split.scale * (fit.error + 2 * EPS * fit.size)
    gradient, lengths = S.adjoint.apply(left_over), blocks.norms(left_over)
    # For each column, a bound on S times the error of G, and then with what rounding M could leave.
    unfitted = (blocks.norms(gradient) + S.rounding * lengths) / on_S.sigma_min
    doubts = unfitted + CLEAR_ROUNDINGS * (EPS * blocks.norms(X) + S.rounding * fit.size)
    T, order = scipy.linalg.qr(np.linalg.qr(left_over, mode="r") / doubts, mode="r", pivoting=True)
    kept, out = np.split(order, [np.count_nonzero(abs(T.diagonal()) > _CLEAR)])
    inverse = np.zeros((order.size, kept.size), X.dtype)  # T⁻¹, with zeros for the columns that are left out
    inverse[kept] = np.linalg.inv(T[: kept.size, : kept.size]) / doubts[kept, None]
    V, Q, reach = vectors @ inverse, left_over @ inverse, np.linalg.norm(inverse, axis=1)
    if not RANK_GAP * doubts @ reach < 1:
        raise RouteFailed
    rounding = 4 * EPS * lengths @ reach + np.linalg.norm(Q.conj().T @ Q - np.eye(kept.size))
    term = _Term(
        V, Q, gradient @ inverse, float(np.linalg.norm(V)), slips @ reach, unfitted @ reach, rounding
    )
    return term, np.ascontiguousarray(vectors[:, out]), slips[out]


def _refined(M: Matrix, setup: Setup, guesses: ndarray, drifts: ndarray, budget: Budget) -> _Null:
    """The steps of `setup` do not move the columns that were left out, so on zero data they fit them."""
    zeros, N = np.zeros((M.shape[0], guesses.shape[1]), M.dtype), guesses
    rule = Rule.within(
        lambda columns, size: np.maximum(_CORRECTION * size, EPS * blocks.norms(guesses)[columns])
    )
    for _ in range(_MOST_CORRECTIONS):
        step = setup.stepper.step(Residual(M.residual(zeros, N, precise=True)), 0.0, rule, budget)
        budget.check()
        N, drifts = N + step.delta, drifts + step.drift
        images, roundings = blocks.norms(M.precise_product(N)), EPS * blocks.norms(M.magnitudes(N))
        if (is_null := images <= NULL_ROUNDINGS * roundings).all():
            break
    if not is_null.all() or faint_rows(M, Scaling.of_shorter_side(M).columns, N, 0.0).size:
        raise RouteFailed
    inverse = np.linalg.inv(np.linalg.qr(N, mode="r"))
    reach = np.linalg.norm(inverse, axis=1)
    drift = (drifts + 4 * EPS * blocks.norms(N)) @ reach
    return _Null(N @ inverse, (images + roundings) @ reach, drift, 1 / setup.sigma_min)
