"""One checked matrix, with the forms that its options ask for and their set-ups."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.operator import Operator
from .._algebra.status import Failure, Status
from .._driver.driver import Driver
from .._forms import rows
from .._forms.constrained import Constrained, ConstrainedAdjoint, Saddle
from .._forms.damped import Damped
from .._forms.form import Form
from .._forms.mass import InMassNorms
from .._forms.penalised import Penalised
from .._forms.roots import Roots
from .._forms.rounded import WithRoundedEntries
from .._forms.scaled import InCallersUnits, Observer, Solved
from .._forms.statistics import Fitted, Quantity, Statistic
from .._forms.touched import surely_touched
from .._forms.tuned import SolvedWithDamp, Tuned
from .._forms.weighted import Design, Weighted, WeightedAdjoint
from .._inputs import matrices, null_vectors, objective
from .._inputs.constraints import Constraints
from .._inputs.matrices import Scaled
from .._inputs.options import updated_settings
from .._inputs.precision import evident_precision
from .._inputs.vocabulary import MatrixLike, Settings
from .._preconditioners.petsc import PetscWishes
from .._proximal.setup import Reusable
from .._proximal.task import Goal, Record
from .._rank.basis import Basis
from .._runtime.budget import Budget
from .._runtime.lazy import lazy
from .._solvers.cg import MANY_NULL_VECTORS
from .._solvers.system import SolverOptions
from .solved import is_unbalanced, moved_remark

# A damping term more than 2**this times M would leave nothing of M in its units.
_WIDEST_DAMPING = 400


class Problem:
    def __init__(
        self,
        M: MatrixLike,
        settings: Settings,
        previous: "Problem | None" = None,
        checked: bool = False,
        petsc: PetscWishes | None = None,
    ) -> None:
        """`previous` is a problem of the same shape whose set-up may still help.

        With it, or if the settings were `checked` before they were stored, the null space is a mere
        candidate, since an updated matrix may have lost it. A Mat comes already `Scaled`, with its `petsc`.
        """
        self.settings, self._given = settings, M if matrices.is_operator(M) else None
        self.scaled = M if isinstance(M, Scaled) else matrices.scaled("M", M, settings.structure)
        self._petsc = petsc
        operator = self.scaled.operator
        self.shape, self.dtype, self.space = operator.shape, operator.dtype, operator.space
        self.held_shape = operator.held_shape
        matrices.require_plain_options(operator, settings)
        if previous is not None and previous.shape != self.shape:
            raise ValueError(f"the new M has shape {self.shape}, but the old one has shape {previous.shape}")
        self.roots = None if settings.weights is None else objective.roots_of(settings.weights, operator)
        self.penalty = (
            None if settings.penalty is None else objective.scaled_penalty(settings.penalty, operator)
        )
        self.constraints = None
        if settings.constraints is not None:
            self.constraints = Constraints.of(settings.constraints, self.scaled, self.penalty)
            self.roots = self.roots or Roots(np.ones(self.shape[0]))
        #: Then the loop is given rounded rows, and the adjoint is no least-squares problem of its own.
        self.is_weighted = not (self.roots is None and self.penalty is None)
        self._damp = 0.0 if isinstance(settings.damp, str) else settings.damp
        if self._damp and not self.scaled.is_zero and self._damp_exponent > _WIDEST_DAMPING:
            raise ValueError(f"damp={settings.damp:g} dwarfs M by more than double precision spans")
        self._mass = None if settings.mass is None else matrices.mass(settings.mass, self.shape)
        given = settings.preconditioner
        self._preconditioner = None if given is None else matrices.preconditioner(given, self.shape)
        self._of_normal: Operator | None = None
        if self._preconditioner and sorted(self._preconditioner.operator.shape) != sorted(self.shape):
            self._of_normal, self._preconditioner = self._preconditioner.operator, None
        entries = operator.entries
        self._precision = (
            None if entries is None else evident_precision(entries.csr.data, self.scaled.exponent)
        )
        self._null = null_vectors.checked(settings, operator, self._precision, previous is not None, checked)
        self._near_null = null_vectors.unit_vectors("near_null_space", settings.near_null_space, operator)
        self._reusable: Reusable | None = None
        self._old_null: ndarray | None = None
        #: A guess shows that the damping alone bounds σ well enough.
        self.has_sharp_bound = False
        if previous is not None and previous.dtype == self.dtype and not previous.is_zero:
            reusable, self._old_null = previous._reusable_set_up()
            is_alike = (previous.is_weighted, bool(previous._damp)) == (self.is_weighted, bool(self._damp))
            if is_alike and previous.settings.preconditioner is settings.preconditioner:
                self._reusable = reusable
        self._least_squares: dict[bool, Damped | Weighted | Penalised] = {}

    def updated(self, M: MatrixLike | None, changes: Mapping[str, Any]) -> "Problem":
        """With new values of M, unless that is None, and of these options."""
        settings = updated_settings(self.settings, changes)
        problem = Problem(self.scaled if M is None else M, settings, previous=self)
        if M is None:
            problem._given, problem._null = self._given, self._null
            if "preconditioner" not in changes and "driver" in vars(self):
                vars(problem)["driver"] = self.driver
        return problem

    @property
    def matrix(self) -> MatrixLike:
        """M as the caller gave it, if it is an operator, and otherwise a CSR copy."""
        if self._given is not None:
            return self._given
        csr = self.scaled.operator.entries.csr.copy()
        csr.data = self.scaled.sign * blocks.times_power_of_two(csr.data, self.scaled.exponent)
        return csr

    @lazy
    def driver(self) -> Driver:
        """For M itself."""
        reusable = None if self._damp or self.is_weighted else self._reusable
        return Driver.of(self.scaled.operator, self._undamped_options(reusable))

    def _undamped_options(self, reusable: Reusable | None) -> SolverOptions:
        # They are for the shorter side, and the caller's have the length of x.
        given = (self._null.dense, self._near_null) if self.shape[0] >= self.shape[1] else ()
        candidates = [part for part in (*given, self._old_null) if part is not None and part.shape[1]]
        return replace(
            self._options(self._preconditioner),
            null_candidates=np.hstack(candidates) if candidates else None,
            declared_null=self._null.declared,
            sparse_null=self._null.sparse,
            precision=self._precision or 0.0,
            reusable=reusable,
        )

    @property
    def is_matrix_free(self) -> bool:
        return any(part and part.operator.entries is None for part in (self.scaled, self.penalty))

    @lazy
    def is_zero(self) -> bool:
        """Whether M has nothing in the rows that have a weight, and no constraint moves x."""
        operator, roots = self.scaled.operator, self.roots
        if self.constraints is not None and self.shape[1]:
            return False
        return self.scaled.is_zero or (roots is not None and not operator.row_sizes[roots.scales > 0].any())

    @property
    def is_correlated(self) -> bool:
        return self.roots is not None and self.roots.whitening is not None

    @lazy
    def saddle(self) -> Saddle | None:
        """The system that is solved under constraints."""
        if self.constraints is None:
            return None
        form, settings = self._least_squares_form(False), self.settings
        assert not isinstance(form, Damped)
        return Saddle(form, self.constraints.matrix, SolverOptions(settings.inner, solves=settings.solves))

    def form(
        self, adjoint: bool, quantity: Quantity = Quantity.INVERSE, noisy: bool = False
    ) -> InCallersUnits:
        form: Form
        operator = self.scaled.operator
        if quantity is not Quantity.INVERSE:
            power = {Quantity.HAT: 0, Quantity.ROOT: 1}.get(quantity, 2)
            exponent = power * (self.scaled.exponent + self.design(adjoint).exponent)
            return InCallersUnits(self._statistic(adjoint, quantity), self.dtype, exponent, 1.0)
        if self.saddle is not None:
            form = ConstrainedAdjoint(self.saddle, quantity) if adjoint else Constrained(self.saddle)
            return InCallersUnits(form, self.dtype, self.scaled.exponent, self.scaled.sign)
        if self.settings.damp == "gcv" or (noisy and self.penalty is not None):
            may_factor, damped = self.settings.inner != "cg", lambda damp: self._new_form(False, damp, None)
            form = Tuned(self.scaled.operator, self.roots, self.penalty_or_identity(), may_factor, damped)
        elif self.is_weighted and adjoint:
            form = WeightedAdjoint(self.design(False))
        elif self.is_weighted or self._damp:
            form = self._least_squares_form(adjoint)
        else:
            form = self.driver.oriented(adjoint)
        if self._mass is not None:
            form = InMassNorms(self.driver.oriented(adjoint), self._mass)
        if self._null.rcond is None and not (self.settings.damp or self.penalty or operator.entries is None):
            form = WithRoundedEntries(form, self.design(False).driver, self._precision or 0.0)
        return InCallersUnits(form, self.dtype, self.scaled.exponent, self.scaled.sign, self.space)

    def _statistic(self, adjoint: bool, quantity: Quantity) -> Form:
        design, saddle = self.design(adjoint), self.saddle
        if quantity is Quantity.HAT and (saddle or self.is_correlated):
            assert design.roots is not None
            form = Constrained(saddle) if saddle else self._least_squares_form(False)
            return Fitted(form, self.scaled.operator, design.roots.scales[: design.height])
        return ConstrainedAdjoint(saddle, quantity) if saddle else Statistic(design, quantity)

    def design(self, adjoint: bool) -> Design:
        """The matrix that the loop is given for a damping that is known."""
        if self.is_weighted or self._damp:
            return self._least_squares_form(adjoint).design
        return Design(self.driver.oriented(adjoint), self.shape[adjoint])

    def _options(self, preconditioner: Scaled | None) -> SolverOptions:
        settings, near_null = self.settings, self._near_null
        if near_null is None and self._null.dense is not None and self._null.dense.shape[1] > 1:
            near_null = self._null.dense
        inverts = matrices.is_operator(settings.preconditioner)
        given = None if preconditioner is None else preconditioner.operator
        nearby = None if given is None or inverts else given.entries
        # CG takes its preconditioner in the field of M.
        if (held := nearby or self._of_normal) and held.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError("preconditioner is complex, but M is real")
        return SolverOptions(
            settings.inner,
            settings.structure,
            self._null.rcond,
            nearby,
            given if inverts else None,
            near_null,
            of_normal=self._of_normal,
            petsc=self._petsc,
            solves=settings.solves,
            has_sharp_bound=self.has_sharp_bound,
        )

    def penalty_or_identity(self, adjoint: bool = False) -> Operator:
        return rows.identity(self.shape[not adjoint]) if self.penalty is None else self.penalty.operator

    @property
    def _damp_units(self) -> int:
        """A damping in the solver's units is 2**this times the caller's."""
        return (0 if self.penalty is None else self.penalty.exponent) - self.scaled.exponent

    @property
    def damp_in_our_units(self) -> float:
        return float(np.ldexp(self._damp, self._damp_units))

    @property
    def _damp_exponent(self) -> int:
        """Of the damping term over M with its weights."""
        heaviest = 0 if self.roots is None else np.frexp(self.roots.scales.max(initial=0))[1]
        return int(np.frexp(self._damp)[1] + self._damp_units - heaviest)

    def _least_squares_form(self, adjoint: bool) -> Damped | Weighted | Penalised:
        if adjoint not in self._least_squares:
            form = self._new_form(adjoint, self.damp_in_our_units, self._reusable)
            self._least_squares.setdefault(adjoint, form)
        return self._least_squares[adjoint]

    def _new_form(
        self, adjoint: bool, damp: float, reusable: Reusable | None
    ) -> Damped | Weighted | Penalised:
        """`damp` is in the solver's units."""
        operator, given, stacked = self.scaled.operator, self._preconditioner, None
        inverts = matrices.is_operator(self.settings.preconditioner)
        units = 0 if given is None or inverts else self.scaled.exponent - given.exponent
        if self.is_weighted:
            roots = self.roots or Roots(np.ones(self.shape[0]))
            if not damp:
                return Weighted(operator, roots, self._undamped_options(reusable), self.shape[0])
            if given is not None and units:
                given = Scaled(rows.row_scaled(given.operator, np.full(self.shape[0], np.ldexp(1.0, -units))))
            options = replace(self._options(given), reusable=reusable)
            return Penalised(operator, roots, self.penalty_or_identity(), damp, options)
        if given is not None and inverts:
            stacked = Scaled(given.operator.oriented(not adjoint).damped(0.0).adjoint)
        elif given is not None:
            stacked = Scaled(given.operator.oriented(adjoint).damped(float(np.ldexp(damp, units))))
        options = replace(self._options(stacked), structure="auto", reusable=reusable)
        if adjoint:
            options = replace(options, near_null_space=None, reusable=None)
        return Damped(operator.oriented(adjoint), damp, options)

    def _reusable_set_up(self) -> tuple[Reusable | None, ndarray | None]:
        """What a matrix with other values may try first: a preconditioner, and candidate null vectors."""
        setups = self.design(False).driver.setups
        if (setup := setups.latest) is None:
            return self._reusable, None
        basis = (setup.left if setups.system.wide else setup.right).projector
        is_few = isinstance(basis, Basis) and basis.vectors.single.shape[1] <= MANY_NULL_VECTORS
        return setup.reusable, basis.vectors.single if isinstance(basis, Basis) and is_few else None

    def solve(
        self,
        D: ndarray,
        X0: ndarray | None,
        noise: ndarray | None,
        adjoint: bool,
        goal: Goal,
        budget: Budget,
        observer: Observer | None,
        quantity: Quantity = Quantity.INVERSE,
        guess: ndarray | None = None,
    ) -> Solved:
        """Solve for one block, given and returned in the caller's units."""
        # The penalty alone has a covariance.
        if self.is_zero and not (self._damp and quantity in (Quantity.COVARIANCE, Quantity.VARIANCES)):
            return self._of_zero_matrix(D, X0, adjoint, quantity)
        units = self.form(adjoint, quantity, noise is not None)
        solved = units.solve(D, X0, noise, goal, budget, observer, guess)
        if self.roots is not None and not adjoint and solved.imbalance.any():
            share = blocks.ratio(solved.residual_norm, self._data_norms(D))
            solved.imbalance = np.where((solved.imbalance > 0) & (share < np.inf), share, 0.0)
        if quantity is Quantity.INVERSE and is_unbalanced(solved) and not solved.warning:
            setup = self.design(adjoint).driver.setups.latest
            moved = surely_touched(setup.oriented(adjoint).right) if setup else np.zeros(0, int)
            solved.remark = f"{moved_remark(moved)} {solved.remark}".strip()
        if isinstance(units.form, Tuned):
            return SolvedWithDamp(**vars(solved), damp=np.ldexp(units.form.damps, -self._damp_units))
        return solved

    def _data_norms(self, D: ndarray, weighted: bool = True) -> ndarray:
        D = self.roots.apply(D[: self.shape[0]]) if weighted and self.roots is not None else D
        return (
            self.space.norms(np.array(D, order="C"))
            if self.space.anywhere(D.size > 0)
            else np.zeros(D.shape[1])
        )

    def steps(
        self, D: ndarray, X0: ndarray | None, goal: Goal, budget: Budget
    ) -> Iterator[tuple[Record, ndarray]]:
        while self.is_zero or D.shape[1] == 0:
            still = self._of_zero_matrix(D, X0, False)
            residual_norm = float(still.residual_norm.max(initial=0))
            yield (
                Record(
                    0, still.inner, np.inf, 0.0, residual_norm, 0.0, 0.0, 0, False, (), inner_tolerance=0.0
                ),
                still.X,
            )
        yield from self.form(False).steps(D, X0, goal, budget)

    def _of_zero_matrix(
        self, D: ndarray, X0: ndarray | None, adjoint: bool, quantity: Quantity = Quantity.INVERSE
    ) -> Solved:
        size = quantity.shape(self.shape, adjoint)[0]
        X = np.zeros((self.space.held(size), D.shape[1]), np.result_type(self.dtype, D))
        norms = self._data_norms(D, weighted=quantity is Quantity.INVERSE and not adjoint)
        ends: list[Status | Failure] = [Status.CONVERGED] * norms.size
        inner = "direct" if self.settings.inner == "auto" else self.settings.inner
        X, exact = X if X0 is None else X + X0, np.zeros(norms.size)
        return Solved(X, exact, norms, (norms > 0) * 1.0, ends, inner, [], nullity=size)
