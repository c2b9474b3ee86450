"""Honour a null space that the caller declared, where its vectors miss by more than rounding.

Either the vectors are rounded, and then the solver finds the true ones, or M is regular along them. In that
case the cut is raised until they count as null, with a warning unless the rounding of the entries explains
it.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
from numpy import ndarray

from .._algebra.status import CROWDED, RouteFailed
from .._algebra.step import Residual, Rule
from .._proximal.setup import Setup
from .._runtime.budget import Budget
from .._solvers.system import System

# A cut lies this far above the singular values that it is to drop, and not below this.
_ROOM, _LOWEST_CUT = 4, 1e-13
# A null vector may be off by this much, as one in single precision is.
_ROUGH_VECTOR = 1e-3
_ROUGH = Rule.within(lambda columns, size: _ROUGH_VECTOR * np.maximum(size, _ROUGH_VECTOR))
# Rounded entries explain a singular value of up to this many times their precision.
_ROUNDINGS = 10


def misfit_of(system: System) -> float:
    """‖M V‖ over ‖M‖ for the declared vectors V, or 0 if that counts as zero."""
    operator, vectors = system.operator, system.options.declared_null
    misfit = 0.0 if vectors is None else operator.space.spectral_norm(operator.precise_product(vectors))
    return misfit / system.cut.norm if misfit and misfit > system.cut.null else 0.0


def honouring(
    system: System,
    misfit: float,
    setups_at: Callable[[float | None], Iterator[Setup]],
    once: Callable,
    budget: Budget,
) -> Iterator[Setup]:
    """`setups_at` gives the set-ups for an `rcond`, and `once` keeps what a function makes."""
    options, vectors = system.options, system.options.declared_null
    assert vectors is not None
    explained = _ROUNDINGS * max(options.precision, system.operator.rounding / system.operator.norm)
    if misfit <= _ROUNDINGS * options.precision and not system.truncates:
        setups: Iterator[Setup] = (one for one in setups_at(_ROOM * misfit) if one.failure is None)
        if (first := next(setups, None)) and first.nullity(system.operator.shape) == vectors.shape[1]:
            yield from chain([first], setups)
            return
    setups, doubted = setups_at(options.rcond), []
    while (first := next(setups, None)) and first.failure is not None:
        doubted.append(first)
    if first is not None:
        if not (
            misfit := once(("declared", id(first)), partial(_kept_value, system, first, vectors, budget))
        ):
            yield from chain([first], setups)
            return
        if system.truncates:
            raise ValueError(
                f"null_space is wrong at this rcond: it holds a singular value of {misfit:.0e} of ‖M‖"
            )
    yield from doubted
    if not system.truncates:
        rcond = max(_ROOM * misfit, _LOWEST_CUT)
        warning = (
            f"null_space holds a singular value of {misfit:.0e} of ‖M‖, which is more than rounding, and it "
            "was dropped. To keep it, leave null_space out. To drop it without this warning, "
            f"set rcond={rcond:.0e}."
        ) * bool(misfit > explained)
        for setup in setups_at(rcond):
            yield once(("warned", id(setup)), partial(setup.mapped, partial(replace, warning=warning)))
    raise RouteFailed(CROWDED)


def _kept_value(system: System, setup: Setup, vectors: ndarray, budget: Budget) -> float:
    """The largest singular value that the vectors stand for, over ‖M‖, or 0 if `setup` drops them all."""
    operator = system.operator
    kept = setup.stepper.step(Residual(operator.precise_product(vectors)), setup.shift, _ROUGH, budget).delta
    directions, sizes, _ = operator.space.svd(kept)
    if not sizes[0] > _ROUGH_VECTOR:
        return 0.0
    # One step of inverse iteration leaves the vectors' own rounding out of account.
    kept = np.ascontiguousarray(directions[:, sizes > _ROUGH_VECTOR])
    left = setup.adjoint_stepper.step(Residual(kept), setup.shift, _ROUGH, budget).delta
    return float(1 / operator.space.svd(left)[1][-1] / system.cut.norm)
