"""One of M†, its adjoint, its transpose and its conjugate, for one set of values of M."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._forms.statistics import Quantity
from .._inputs import arrays
from .._inputs.options import checked_settings
from .._inputs.vocabulary import Settings, SolveOptions
from .._runtime import clock
from .._runtime.sizes import require_memory
from .job import Job, Orientation
from .problem import Problem

_FIX_THE_DAMPING = "Solve first, and give the result's damp to pinv"


@dataclass(frozen=True)
class View:
    problem: Problem
    orientation: Orientation
    quantity: Quantity = Quantity.INVERSE
    deadline: float | None = None  #: that several jobs share
    chosen: Settings | None = None  #: the problem's own, with the options of one call

    @property
    def shape(self) -> tuple[int, int]:
        return self.quantity.shape(self.problem.shape, self.orientation.adjoint)

    @property
    def settings(self) -> Settings:
        settings = self.chosen or self.problem.settings
        if self.deadline is not None:
            settings = replace(settings, max_time=self.deadline - clock.now())
        if self.quantity is not Quantity.INVERSE:  # these describe steps towards an x
            return replace(
                settings, x0=None, guess=None, targets=None, mu=None, criterion=None, callback=None
            )
        # A start and targets belong to the space of x, which the adjoint maps from.
        if self.chosen or not (self.orientation.adjoint and settings.has_vectors):
            return settings
        return replace(settings, x0=None, guess=None, targets=None)

    def with_options(self, options: SolveOptions) -> Self:
        return replace(self, chosen=checked_settings(options, self.settings)) if options else self

    @property
    def column_dtype(self) -> np.dtype:
        given = (part for part in (self.settings.x0, self.settings.targets) if part is not None)
        return np.result_type(self.problem.dtype, *given)

    @property
    def T(self) -> Self:
        return replace(self, orientation=self.orientation.flipped(conjugate=True))

    @property
    def missing(self) -> ndarray | None:
        """The rows of the data that are not read."""
        roots = self.problem.roots
        takes_data = self.quantity is Quantity.INVERSE and not self.orientation.adjoint
        return roots.scales == 0 if takes_data and roots is not None and not roots.scales.all() else None

    @property
    def is_overdue(self) -> bool:
        return self.deadline is not None and clock.now() > self.deadline

    def within(self, seconds: float | None) -> Self:
        """A view whose jobs must all end by then."""
        return self if seconds is None else replace(self, deadline=clock.now() + seconds)

    def statistic(self, quantity: Quantity, name: str) -> Self:
        """The view that the method `name` reads."""
        settings = self.settings
        if settings.chooses_damp:
            raise ValueError(f"{name} needs a damping that does not depend on d. {_FIX_THE_DAMPING}")
        for option in ("mass", "noise", "gtol", "xtol"):
            if getattr(settings, option) is not None:
                raise ValueError(f"{name} cannot be combined with {option}")
        if self.orientation.adjoint and self.problem.is_weighted:
            raise ValueError(
                f"with constraints, weights or penalty, {name} belongs to P, and not to P.H or P.T"
            )
        return replace(self, quantity=quantity)

    def require_meaning(self, settings: Settings) -> None:
        if settings.penalty is not None and not settings.damp and settings.noise is None:
            raise ValueError("penalty needs damp, which may be 'gcv', or noise")
        if self.orientation.adjoint and settings.chooses_damp:
            raise ValueError(
                f"with a damping chosen from d, x is not linear in d and P has no adjoint. {_FIX_THE_DAMPING}"
            )
        for option in (
            ("x0", "targets", "noise") if self.orientation.adjoint and self.problem.is_weighted else ()
        ):
            if getattr(settings, option) is not None:
                raise ValueError(f"with constraints, weights or penalty, P.H and P.T do not take {option}")

    def job(self, d: Any, options: SolveOptions | None = None) -> Job:
        settings = checked_settings(options, self.settings) if options else self.settings
        name = "the adjoint of M" if self.orientation.adjoint else "M"
        self.require_meaning(settings)
        data, is_vector = arrays.right_hand_sides(d, self.shape[::-1], name, self.missing)
        job = Job(self.problem, self.orientation, settings, data, is_vector, quantity=self.quantity)
        require_memory((job.size, job.count), job.dtype)  # sparse data may be far smaller than its answer
        return job

    def unit_job(self, picked: ndarray, planned: int | None = None, **changes: Any) -> Job:
        """The job for these columns of the pseudo-inverse, with `changes` to the settings."""
        settings, count = replace(self.settings, **changes), self.shape[1]
        self.require_meaning(settings)
        units = sp.csc_array(
            (np.ones(picked.size), picked, np.arange(picked.size + 1)), shape=(count, picked.size)
        )
        if settings.x0 is not None:
            starts = arrays.for_each_column("x0", arrays.vectors("x0", settings.x0, self.shape[::-1]), count)
            settings = replace(settings, x0=settings.x0 if starts.strides[1] == 0 else starts[:, picked])
        if settings.targets is not None:
            targets = arrays.for_each_column("targets", arrays.as_columns(settings.targets), count)
            settings = settings if targets.strides[1] == 0 else replace(settings, targets=targets[:, picked])
        if settings.noise is not None:
            settings = replace(settings, noise=arrays.for_each_column("noise", settings.noise, count)[picked])
        return Job(self.problem, self.orientation, settings, units, planned=planned, quantity=self.quantity)

    def __reduce__(self) -> tuple[Any, ...]:
        """For Dask's workers, which run this same release and redo the set-up."""
        return _restored, (self.problem.matrix, self.problem.settings, self.orientation)


def _restored(M: Any, settings: Settings, orientation: Orientation) -> View:
    return View(Problem(M, settings, checked=True), orientation)
