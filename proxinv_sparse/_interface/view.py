"""One of M†, its adjoint, its transpose and its conjugate, for one set of values of M."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._inputs import arrays
from .._inputs.options import checked_settings
from .._inputs.vocabulary import Settings, SolveOptions
from .._runtime.sizes import require_memory
from .job import Job, Orientation
from .problem import Problem


@dataclass(frozen=True)
class View:
    problem: Problem
    orientation: Orientation

    @property
    def shape(self) -> tuple[int, int]:
        return self.problem.shape if self.orientation.adjoint else self.problem.shape[::-1]

    @property
    def settings(self) -> Settings:
        settings = self.problem.settings
        # A start belongs to the space of x, which the adjoint maps from.
        return (
            replace(settings, x0=None) if self.orientation.adjoint and settings.x0 is not None else settings
        )

    @property
    def column_dtype(self) -> np.dtype:
        x0 = self.settings.x0
        return np.result_type(self.problem.dtype, float if x0 is None else x0)

    @property
    def T(self) -> Self:
        return replace(self, orientation=self.orientation.flipped(conjugate=True))

    def job(self, d: Any, options: SolveOptions | None = None) -> Job:
        settings = checked_settings(options, self.settings) if options else self.settings
        name = "the adjoint of M" if self.orientation.adjoint else "M"
        data, is_vector = arrays.right_hand_sides(d, self.shape[::-1], name)
        job = Job(self.problem, self.orientation, settings, data, is_vector)
        require_memory((job.size, job.count), job.dtype)  # sparse data may be far smaller than its answer
        return job

    def unit_job(self, picked: ndarray, planned: int | None = None, **changes: Any) -> Job:
        """The job for these columns of the pseudo-inverse, with `changes` to the settings."""
        settings, count = replace(self.settings, **changes), self.shape[1]
        units = sp.csc_array(
            (np.ones(picked.size), picked, np.arange(picked.size + 1)), shape=(count, picked.size)
        )
        if settings.x0 is not None:
            starts = arrays.for_each_column("x0", arrays.vectors("x0", settings.x0, self.shape[::-1]), count)
            settings = replace(settings, x0=settings.x0 if starts.strides[1] == 0 else starts[:, picked])
        if settings.noise is not None:
            settings = replace(settings, noise=arrays.for_each_column("noise", settings.noise, count)[picked])
        return Job(self.problem, self.orientation, settings, units, planned=planned)

    def __reduce__(self) -> tuple[Any, ...]:
        """For Dask's workers, which run this same release and redo the set-up."""
        return _restored, (self.problem.matrix, self.problem.settings, self.orientation)


def _restored(M: Any, settings: Settings, orientation: Orientation) -> View:
    return View(Problem(M, settings, checked=True), orientation)
