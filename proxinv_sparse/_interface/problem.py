"""One matrix with its set-up, and the passage between the caller's units and the solver's."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.matrix import Matrix
from .._algebra.operator import Operator
from .._algebra.status import AT_PRECISION_LIMIT, OUT_OF_RANGE, UNPROBED, Failure, RouteFailed, Status
from .._forms.mass import Weighted
from .._inputs import matrices
from .._inputs.matrices import Scaled
from .._inputs.vocabulary import MatrixLike, Settings
from .._proximal.evidence.certify_krylov import Hints
from .._proximal.ladder import Ladder
from .._proximal.solve import Solver
from .._proximal.task import Block, Goal, Outcome, Record
from .._routes.choice import KrylovPlan, Preferences
from .._runtime.budget import Budget, OutOfTime
from .._runtime.lazy import lazy
from .solved import Solved

#: Told of a step, with its iterate in the caller's units and the places of its columns in the block.
Observer = Callable[[Record, ndarray, ndarray], None]

# A damping term more than 2**this times M would leave nothing of M in its units.
_WIDEST_DAMPING = 400


class Problem:
    def __init__(self, M: MatrixLike, settings: Settings, previous: "Problem | None" = None) -> None:
        """`previous` is a problem of the same shape whose set-up may still help."""
        self.settings, self._given = settings, M if matrices.is_operator(M) else None
        self.scaled = matrices.scaled("M", M, settings.structure)
        operator = self.scaled.operator
        self.shape, self.dtype = operator.shape, operator.dtype
        if previous is not None and previous.shape != self.shape:
            raise ValueError(f"the new M has shape {self.shape}, but the old one has shape {previous.shape}")
        if (
            settings.damp
            and not self.scaled.is_zero
            and np.frexp(settings.damp)[1] - self.scaled.exponent > _WIDEST_DAMPING
        ):
            raise ValueError(f"damp={settings.damp:g} dwarfs M by more than double precision spans")
        self._mass = None if settings.mass is None else matrices.mass(settings.mass, self.shape)
        given = settings.preconditioner
        self._preconditioner = None if given is None else matrices.preconditioner(given, self.shape)
        self._null = matrices.unit_vectors("null_space", settings.null_space, operator)
        self._near_null = matrices.unit_vectors("near_null_space", settings.near_null_space, operator)
        # An updated matrix may have lost the kernel, which is then a mere candidate.
        if self._null is not None and previous is None and not self.scaled.is_zero:
            matrices.require_null(self._null, operator, settings.rcond)
        self._inherited: KrylovPlan | None = None
        self._old_null: ndarray | None = None
        if previous is not None and previous.dtype == self.dtype and not previous.scaled.is_zero:
            self._inherited, self._old_null = previous.solver(False).ladder.bequest()
        self._damped: dict[bool, Solver] = {}

    @property
    def matrix(self) -> MatrixLike:
        """M as the caller gave it, if it is an operator, and otherwise a CSR copy."""
        if self._given is not None:
            return self._given
        assert isinstance(self.scaled.operator, Matrix)
        csr = self.scaled.operator.csr.copy()
        csr.data = self.scaled.sign * blocks.times_power_of_two(csr.data, self.scaled.exponent)
        return csr

    def __reduce__(self) -> tuple[Any, ...]:
        # The set-up is redone where it is needed. The kernel was checked, and an update may have outdated it.
        return _restored, (self.matrix, self.settings)

    def undamped(self, adjoint: bool) -> Solver:
        return Solver(self._plain_ladder, adjoint)

    def solver(self, adjoint: bool) -> Solver:
        if not self.settings.damp:
            return self.undamped(adjoint)
        if adjoint not in self._damped:
            self._damped.setdefault(adjoint, Solver(self._damped_ladder(adjoint)))
        return self._damped[adjoint]

    def _preferences(self, preconditioner: Operator | None) -> Preferences:
        settings, near_null = self.settings, self._near_null
        if near_null is None and self._null is not None and self._null.shape[1] > 1:
            near_null = self._null
        inverts = matrices.is_operator(settings.preconditioner)
        nearby = preconditioner if isinstance(preconditioner, Matrix) and not inverts else None
        # CG takes its preconditioner in the field of M.
        if nearby is not None and nearby.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError("preconditioner is complex, but M is real")
        general, truncates = settings.structure == "general", settings.rcond is not None
        return Preferences(
            settings.inner, general, nearby, preconditioner if inverts else None, near_null, truncates
        )

    @lazy
    def _plain_ladder(self) -> Ladder:
        candidates = [part for part in (self._null, self._near_null, self._old_null) if part is not None]
        candidates = [part for part in candidates if part.shape[0] == min(self.shape) and part.shape[1]]
        hints = Hints(np.hstack(candidates) if candidates else None)
        preferences = self._preferences(
            None if self._preconditioner is None else self._preconditioner.operator
        )
        declared, inherited = (
            self.settings.structure == "psd",
            None if self.settings.damp else self._inherited,
        )
        return Ladder(self.scaled.operator, preferences, self.settings.rcond, hints, declared, inherited)

    def _damp_for(self, scaled: Scaled) -> float:
        return float(np.ldexp(self.settings.damp, -scaled.exponent))

    def _damped_ladder(self, adjoint: bool) -> Ladder:
        """Damping is least squares with damp * I stacked below M."""

        def turned(operator: Operator) -> Operator:
            return operator.adjoint if adjoint else operator

        given, preconditioner = self._preconditioner, None
        if given is not None and matrices.is_operator(self.settings.preconditioner):
            preconditioner = turned(given.operator).adjoint.damped(0.0).adjoint
        elif given is not None:
            preconditioner = turned(given.operator).damped(self._damp_for(given))
        preferences = self._preferences(preconditioner)
        if adjoint:
            preferences = replace(preferences, near_null_space=None)
        damp = self._damp_for(self.scaled)
        operator, inherited = turned(self.scaled.operator).damped(damp), None if adjoint else self._inherited
        return Ladder(operator, preferences, self.settings.rcond, Hints(smallest=damp), False, inherited)

    def _block(
        self, D: ndarray, X0: ndarray | None, noise: ndarray | None, observer: Observer | None
    ) -> Block:
        """Give every column a size near 1."""
        exponent = self.scaled.exponent
        dtype = np.result_type(self.dtype, D, D if X0 is None else X0)
        D = np.ascontiguousarray(D, dtype)
        peaks = blocks.peaks(D)
        exponents = np.frexp(peaks)[1].astype(int)
        if X0 is not None:
            X0 = np.ascontiguousarray(X0, dtype)
            start_peaks = blocks.peaks(X0)
            from_start = np.frexp(start_peaks)[1] + exponent
            exponents = np.where(
                (start_peaks > 0) & ((peaks == 0) | (from_start > exponents)), from_start, exponents
            )
            X0 = blocks.times_power_of_two(X0, exponent - exponents)
        D = blocks.times_power_of_two(D, -exponents)
        if self.scaled.sign < 0:
            np.negative(D, out=D)
        noise = None if noise is None else blocks.times_power_of_two(np.ascontiguousarray(noise), -exponents)

        def observe(record: Record, X: ndarray, places: ndarray) -> None:
            assert observer is not None
            observer(record, blocks.times_power_of_two(X, exponents[places] - exponent), places)

        return Block(D, X0, exponent, exponents, noise, observer and observe)

    def _with_damping_rows(self, block: Block, adjoint: bool) -> Block:
        if not self.settings.damp:
            return block
        rows = np.zeros((self.shape[0 if adjoint else 1], block.width), block.D.dtype)
        return replace(
            block,
            D=np.vstack([block.D, rows if block.X0 is None else self._damp_for(self.scaled) * block.X0]),
        )

    def solve(
        self,
        D: ndarray,
        X0: ndarray | None,
        noise: ndarray | None,
        adjoint: bool,
        goal: Goal,
        budget: Budget,
        observer: Observer | None,
    ) -> Solved:
        """Solve for one block, given and returned in the caller's units."""
        if self.scaled.is_zero:
            return self._of_zero_matrix(D, X0, adjoint)
        block = self._block(D, X0, noise, observer)
        outcome = self._outcome(self._with_damping_rows(block, adjoint), adjoint, goal, budget)
        if self.settings.damp:
            operator = self.scaled.operator.adjoint if adjoint else self.scaled.operator
            outcome.residual_norm = blocks.norms(operator.residual(block.D, outcome.X))
            if block.X0 is not None:  # damp * x0 was rounded
                outcome.error += blocks.EPS / 2 * blocks.norms(block.X0)
                outcome.ends[(outcome.ends == Status.CONVERGED) & (outcome.estimate > goal.rtol)] = (
                    AT_PRECISION_LIMIT
                )
        imbalance = np.zeros(block.width)
        if outcome.inconsistent:
            imbalance = blocks.ratio(outcome.residual_norm, blocks.norms(block.D))
            imbalance[np.isinf(imbalance)] = 0.0
        X, estimate = blocks.times_power_of_two(outcome.X, block.exponents(-1)), outcome.estimate
        sizes = blocks.times_power_of_two(outcome.size, block.exponents(-1))
        if not (sizes.min() > 1e-280 and sizes.max() < 1e300):
            self._allow_for_range(X, outcome, estimate, block, goal)
        residual_norm = blocks.times_power_of_two(outcome.residual_norm, block.exponents(0))
        return Solved(
            X, estimate, residual_norm, imbalance, list(outcome.ends), outcome.inner, outcome.history
        )

    @staticmethod
    def _allow_for_range(X: ndarray, outcome: Outcome, estimate: ndarray, block: Block, goal: Goal) -> None:
        """Add to the estimate what overflow or underflow took from x in the caller's units."""
        lost = blocks.times_power_of_two(X, -block.exponents(-1)) - outcome.X
        overflowed = ~np.isfinite(lost).all(axis=0)
        lost[:, overflowed] = 0
        share = np.where(overflowed, np.inf, blocks.ratio(blocks.norms(lost), outcome.size))
        estimate += share
        outcome.ends[(share > 0) & (estimate > goal.rtol)] = OUT_OF_RANGE

    def _outcome(self, block: Block, adjoint: bool, goal: Goal, budget: Budget) -> Outcome:
        solver = self.solver(adjoint)
        if self._mass is None:
            return solver.solve(block, goal, budget)
        try:
            weighted = Weighted.of(solver, self._mass, budget)
        except (RouteFailed, OutOfTime) as error:
            outcome = solver.solve(block, goal, budget)
            outcome.error[:], outcome.ends[:] = (
                np.inf,
                error.failure if isinstance(error, RouteFailed) else UNPROBED,
            )
            return outcome
        return (weighted or solver).solve(block, goal, budget)

    def _of_zero_matrix(self, D: ndarray, X0: ndarray | None, adjoint: bool) -> Solved:
        X = np.zeros((self.shape[0 if adjoint else 1], D.shape[1]), np.result_type(self.dtype, D))
        norms = blocks.norms(np.array(D, order="C")) if D.size else np.zeros(D.shape[1])
        ends: list[Status | Failure] = [Status.CONVERGED] * norms.size
        inner = "direct" if self.settings.inner == "auto" else self.settings.inner
        return Solved(
            X if X0 is None else X + X0, np.zeros(norms.size), norms, (norms > 0) * 1.0, ends, inner, []
        )

    def steps(
        self, D: ndarray, X0: ndarray | None, goal: Goal, budget: Budget
    ) -> Iterator[tuple[Record, ndarray]]:
        while self.scaled.is_zero or D.shape[1] == 0:
            still = self._of_zero_matrix(D, X0, False)
            residual_norm = float(still.residual_norm.max(initial=0))
            yield Record(0, still.inner, np.inf, 0.0, residual_norm, 0.0, 0.0, 0, False, ()), still.X
        block = self._block(D, X0, None, None)
        for record, X in self.solver(False).steps(self._with_damping_rows(block, False), goal, budget):
            yield record, blocks.times_power_of_two(X, block.exponents(-1))


def _restored(M: MatrixLike, settings: Settings) -> Problem:
    problem = Problem(M, replace(settings, null_space=None))
    problem.settings = settings
    problem._null = matrices.unit_vectors("null_space", settings.null_space, problem.scaled.operator)
    return problem
