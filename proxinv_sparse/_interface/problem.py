"""One checked matrix, with the forms that its options ask for and their set-ups."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.status import Failure, Status
from .._forms.damped import Damped
from .._forms.form import Form
from .._forms.mass import InMassNorms
from .._forms.rounded import WithRoundedEntries
from .._forms.scaled import InCallersUnits, Observer, Solved
from .._inputs import matrices
from .._inputs.matrices import Scaled
from .._inputs.precision import evident_precision
from .._inputs.vocabulary import MatrixLike, Settings
from .._projectors.basis import Basis
from .._proximal.solver import Solver
from .._proximal.task import Goal, Record
from .._routes.subject import Preferences, Reusable
from .._runtime.budget import Budget
from .._runtime.lazy import lazy

# A damping term more than 2**this times M would leave nothing of M in its units.
_WIDEST_DAMPING = 400
# A null vector that reaches no farther than this outside the others repeats them.
_REPEATED = 1e-4


class Problem:
    def __init__(
        self, M: MatrixLike, settings: Settings, previous: "Problem | None" = None, checked: bool = False
    ) -> None:
        """`previous` is a problem of the same shape whose set-up may still help.

        With it, or if the settings were `checked` before they were stored, the null space is a mere
        candidate, since an updated matrix may have lost it.
        """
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
        self._declared_null = None
        if self._null is not None and not self.scaled.is_zero:
            try:
                matrices.require_null(self._null, operator, settings.rcond, self._precision)
                self._declared_null = self._null if previous is None or self._precision else None
            except ValueError:
                if previous is None and not checked:
                    raise
        self._reusable: Reusable | None = None
        self._old_null: ndarray | None = None
        if previous is not None and previous.dtype == self.dtype and not previous.scaled.is_zero:
            self._reusable, self._old_null = previous._reusable_set_up()
        self._damped: dict[bool, Damped] = {}

    @property
    def matrix(self) -> MatrixLike:
        """M as the caller gave it, if it is an operator, and otherwise a CSR copy."""
        if self._given is not None:
            return self._given
        csr = self.scaled.operator.entries.csr.copy()
        csr.data = self.scaled.sign * blocks.times_power_of_two(csr.data, self.scaled.exponent)
        return csr

    @lazy
    def _precision(self) -> float | None:
        matrix = self.scaled.operator.entries
        return None if matrix is None else evident_precision(matrix.csr.data, self.scaled.exponent)

    @lazy
    def solver(self) -> Solver:
        """For M itself."""
        candidates = [part for part in (self._null, self._near_null, self._old_null) if part is not None]
        candidates = [part for part in candidates if part.shape[0] == min(self.shape) and part.shape[1]]
        preferences = replace(
            self._preferences(self._preconditioner),
            null_candidates=np.hstack(candidates) if candidates else None,
            reusable=None if self.settings.damp else self._reusable,
        )
        if self._declared_null is not None:
            declared = Basis.empty(self.scaled.operator).extended(self._declared_null, _REPEATED).dense
            preferences = replace(
                preferences, declared_null=declared, entries_are_rounded=bool(self._precision)
            )
        return Solver.of(self.scaled.operator, preferences)

    def form(self, adjoint: bool) -> InCallersUnits:
        form: Form = self._damped_form(adjoint) if self.settings.damp else self.solver.oriented(adjoint)
        if self._mass is not None:
            form = InMassNorms(self.solver.oriented(adjoint), self._mass)
        if self.settings.rcond is None and not self.settings.damp and self._precision:
            form = WithRoundedEntries(form, self.solver, self._precision)
        return InCallersUnits(form, self.dtype, self.scaled.exponent, self.scaled.sign)

    def _preferences(self, preconditioner: Scaled | None) -> Preferences:
        settings, near_null = self.settings, self._near_null
        if near_null is None and self._null is not None and self._null.shape[1] > 1:
            near_null = self._null
        inverts = matrices.is_operator(settings.preconditioner)
        given = None if preconditioner is None else preconditioner.operator
        nearby = None if given is None or inverts else given.entries
        # CG takes its preconditioner in the field of M.
        if nearby is not None and nearby.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError("preconditioner is complex, but M is real")
        return Preferences(
            settings.inner, settings.structure, settings.rcond, nearby, given if inverts else None, near_null
        )

    def _damp_for(self, scaled: Scaled) -> float:
        return float(np.ldexp(self.settings.damp, -scaled.exponent))

    def _damped_form(self, adjoint: bool) -> Damped:
        if adjoint in self._damped:
            return self._damped[adjoint]
        given, stacked = self._preconditioner, None
        if given is not None and matrices.is_operator(self.settings.preconditioner):
            stacked = Scaled(given.operator.oriented(not adjoint).damped(0.0).adjoint)
        elif given is not None:
            stacked = Scaled(given.operator.oriented(adjoint).damped(self._damp_for(given)))
        preferences = replace(self._preferences(stacked), structure="auto", reusable=self._reusable)
        if adjoint:
            preferences = replace(preferences, near_null_space=None, reusable=None)
        form = Damped(self.scaled.operator.oriented(adjoint), self._damp_for(self.scaled), preferences)
        return self._damped.setdefault(adjoint, form)

    def _reusable_set_up(self) -> tuple[Reusable | None, ndarray | None]:
        """What a matrix with other values may try first: a preconditioner, and candidate null vectors."""
        chooser = (self._damped_form(False).solver if self.settings.damp else self.solver).chooser
        if (route := chooser.latest) is None:
            return self._reusable, None
        side = route.left if chooser.subject.wide else route.right
        return route.reusable, None if side.basis is None else side.basis.dense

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
        return self.form(adjoint).solve(D, X0, noise, goal, budget, observer)

    def steps(
        self, D: ndarray, X0: ndarray | None, goal: Goal, budget: Budget
    ) -> Iterator[tuple[Record, ndarray]]:
        while self.scaled.is_zero or D.shape[1] == 0:
            still = self._of_zero_matrix(D, X0, False)
            residual_norm = float(still.residual_norm.max(initial=0))
            yield (
                Record(
                    0, still.inner, np.inf, 0.0, residual_norm, 0.0, 0.0, 0, False, (), inner_tolerance=0.0
                ),
                still.X,
            )
        yield from self.form(False).steps(D, X0, goal, budget)

    def _of_zero_matrix(self, D: ndarray, X0: ndarray | None, adjoint: bool) -> Solved:
        X = np.zeros((self.shape[0 if adjoint else 1], D.shape[1]), np.result_type(self.dtype, D))
        norms = blocks.norms(np.array(D, order="C")) if D.size else np.zeros(D.shape[1])
        ends: list[Status | Failure] = [Status.CONVERGED] * norms.size
        inner = "direct" if self.settings.inner == "auto" else self.settings.inner
        X, exact = X if X0 is None else X + X0, np.zeros(norms.size)
        return Solved(X, exact, norms, (norms > 0) * 1.0, ends, inner, [], nullity=X.shape[0])
