"""Set one solver up, find the null spaces with it, and bound σ, all in the caller's units."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.gram import Gram
from .._algebra.matrix import without_zeros
from .._algebra.status import SCALING_CHANGES_RANK, NotSemidefinite, Unresolved
from .._factors.backend import Factor, Pins
from .._krylov.square import SquareStepper
from .._proximal.setup import Setup
from .._rank import loads, ritz
from .._rank.basis import Basis
from .._rank.context import Context
from .._rank.doubts import faint_lines_warning, faint_rows
from .._rank.explicit import projected
from .._rank.pinned import pinned_setup
from .._rank.pivots import decomposed
from .._rank.rescaled import in_callers_units
from .._rank.scaling import Scaling, spread_of
from .._rank.series import by_sign_series
from .._rank.shifted import by_shifted_iteration
from .._rank.short import redundant_constraints, short_projectors
from .._rank.sigma import with_sharper_bound
from .._rank.stray import stray_rows
from .._rank.unverified import unverified
from .._runtime.budget import Budget, Trial
from .._solvers.cg import FEW_NULL_VECTORS, MANY_NULL_VECTORS
from .._solvers.solver import ByAugmentedFactor, ByCG, ByFactor, ByShiftedFactor, Solver
from .._solvers.system import System

# Among rows whose sizes are this even, a null vector of the whole is one of each.
_NONE_IS_FAINT = 1e3


class Draft:
    """A solver that has been set up, before anything is known of the rank. Raises `RouteFailed`."""

    def __init__(self, system: System, solver: Solver, columns: int, trial: Trial, budget: Budget) -> None:
        self._system, self._solver, self._trial = system, solver, trial
        self._steps = solver.setup(columns, trial, budget)
        self._method = solver.method  # which a preconditioner may just have added to

    def _context(self, found: ndarray | None = None) -> Context:
        own = self._solver.system  # M itself, or its normal form
        scaling, units = (one and one.oriented(own.wide) for one in (own.scaling, own.units))
        candidates, options = (own.options.null_candidates, found), own.options
        return Context(
            own.tall, own.cut, scaling, candidates, options.sigma_min, units, options.has_sharp_bound
        )

    def verified(self, found: ndarray | None, budget: Budget) -> Setup:
        """With its null spaces and a bound on σ. `found` are null vectors that an earlier solver met."""
        context, solver, own = self._context(found), self._solver, self._solver.system
        match self._steps:
            case ByCG(stepper, graph) if solver.basis_pays:
                setup = ritz.with_basis(context, stepper, graph, solver.basis_pays, budget)
            case ByCG(stepper):
                setup = ritz.without_basis(context, stepper, budget)
            case SquareStepper() as stepper:
                stepper = _without_short_vectors(own, stepper, budget)
                setup = loads.by_random_loads(context, stepper, solver.basis_pays, budget)
            case ByFactor() as factor:
                setup = factor.first_stable(partial(_from_pivots, own, factor, self._trial, budget))
            case ByShiftedFactor(solves, shift):
                setup = by_shifted_iteration(context, solves, shift, budget)
            case ByAugmentedFactor(first_stable):
                setup = by_sign_series(context, first_stable, budget)
        setup = self._named(setup, budget)
        if own.units is not None:
            worthwhile = MANY_NULL_VECTORS if solver.inner == "direct" else FEW_NULL_VECTORS
            setup = in_callers_units(
                self._system.operator, own.operator, own.units, setup, worthwhile, budget
            )
        return _with_faint_lines_named(self._system, setup, budget)

    def unverified(self, budget: Budget) -> Setup | None:
        """None where steps cannot be taken without the rank: by a factor, under a cut, or in other units."""
        own, steps = self._solver.system, self._steps
        if own.units is not None or own.truncates:
            return None
        if isinstance(steps, ByCG):
            return self._named(unverified(self._context(), steps.stepper, steps.graph, budget), budget)
        if isinstance(steps, SquareStepper):
            stepper = _without_short_vectors(own, steps, budget)
            return self._named(unverified(self._context(), stepper, None, budget), budget)
        return None

    def _named(self, setup: Setup, budget: Budget) -> Setup:
        solver, method, setup = self._solver, self._method, setup.oriented(self._solver.system.wide)
        if method == "sparse factor" and setup.right.present:  # its vanishing pivots were shifted to infinity
            method = f"shifted {method}"
        reusable = solver.reusable(setup, budget)
        return setup.mapped(partial(replace, inner=solver.inner, method=method, reusable=reusable))


def _without_short_vectors(system: System, stepper: SquareStepper, budget: Budget) -> SquareStepper:
    if (matrix := system.matrix) is None:
        return stepper
    vectors = system.sparse_null(budget) if system.has_sparse_null else redundant_constraints(matrix, budget)
    left, right = short_projectors(matrix, vectors, budget)
    return replace(stepper, left=left, right=right)


def _from_pivots(
    system: System, steps: ByFactor, trial: Trial, budget: Budget, factored: Callable[[Pins], Factor]
) -> Setup:
    K, tall, cut, units = steps.K, system.tall.entries, system.cut, system.far_units
    if isinstance(K, Gram):
        units = units and Scaling(shorter := units.oriented(system.wide).columns, shorter)
    elif not system.square:
        units = steps.scaling.units(tall)
    with np.errstate(all="ignore"):
        found = decomposed(K, steps.scaling, factored, trial, budget)
        if (
            system.options.structure == "psd"
            and found.indefinite
            and found.inverse.factor.pins_diagonally
            and not cut.is_given
        ):
            raise NotSemidefinite
        setup = pinned_setup(K, found, units, system.options.solves, budget)
        setup = replace(setup, semidefinite=system.semidefinite and not found.indefinite)
        if not cut.is_given:
            return replace(setup, sharpened=partial(with_sharper_bound, setup, tall))
        if setup.failure is None and setup.sigma_min <= cut.kept:
            setup = with_sharper_bound(setup, tall, budget)
        sample = _null_samples(system, setup, budget)
    if (
        setup.failure
        or setup.sigma_min <= cut.kept
        or blocks.norm(tall.precise_product(sample)) > cut.null / 4
    ):
        raise Unresolved
    return setup


def _null_samples(system: System, setup: Setup, budget: Budget) -> ndarray:
    """Random null vectors of the tall operator, with a part of about 1 along each."""
    starts, projector = system.tall.random(2, "null samples"), setup.right.projector
    return starts - projector.removed_from(starts, budget) if projector else 0 * starts


def _with_faint_lines_named(system: System, setup: Setup, budget: Budget) -> Setup:
    """The lines on the longer side are not scaled, so a faint one does not count towards the rank."""
    if system.square or system.truncates or system.scaling is None or setup.failure is not None:
        return setup
    if not (upright := setup.oriented(system.wide)).right.present:
        return setup
    tall, columns = system.tall.by_rows, system.scaling.oriented(system.wide).columns
    sizes = without_zeros(tall.rescaled(np.ones(tall.held_shape[0]), columns).row_sizes, tall.space)
    if spread_of(sizes, tall.space) <= _NONE_IS_FAINT:
        return setup
    if isinstance(basis := upright.right.projector, Basis):
        samples, error = basis.vectors.block, 0.0
    else:
        found = projected(system.tall, upright, system.tall.random(1, "null samples"), 1e-12, budget)
        samples, error = found.X, float(found.error[0])
    rows = faint_rows(tall, columns, samples, error)
    if not tall.space.anywhere(rows.size > 0):
        return setup
    if tall.space.anywhere(
        not np.isin(rows, stray_rows(tall)).all()
    ):  # they look like a block in other units
        return replace(setup, failure=SCALING_CHANGES_RANK)
    return setup.mapped(
        partial(replace, warning=faint_lines_warning("column" if system.wide else "row", tall, rows))
    )
