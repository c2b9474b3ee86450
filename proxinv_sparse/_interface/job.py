"""One call's work: its columns cut into blocks and solved under one budget."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from .._algebra.matrix import Matrix
from .._inputs import arrays
from .._inputs.vocabulary import Settings
from .._proximal.task import Goal, Record
from .._runtime.budget import Budget
from .._runtime.parallel import default_threads, in_order
from .._runtime.progress import progress_bar
from .problem import Observer, Problem
from .result import Result, Step
from .solved import Solved, gathered

# Without maxiter, a μ far too small would iterate for ever.
_MOST_STEPS = 10_000


@dataclass(frozen=True)
class Turn:
    """Which of M, Mᴴ, Mᵀ and conj(M) is inverted."""

    adjoint: bool = False
    conjugate: bool = False


class Job:
    def __init__(
        self,
        problem: Problem,
        turn: Turn,
        settings: Settings,
        data: arrays.Data,
        is_vector: bool = False,
        planned: int | None = None,
    ) -> None:
        """`planned` is the number of columns of a larger task that this job is part of."""
        self.problem, self.turn, self.settings, self.data, self.is_vector = (
            problem,
            turn,
            settings,
            data,
            is_vector,
        )
        shape = problem.shape[::-1] if turn.adjoint else problem.shape
        self.size, self.count = shape[1], data.shape[1]
        x0, noise = settings.x0, settings.noise
        self.starts = (
            None if x0 is None else arrays.for_each_column("x0", arrays.vectors("x0", x0, shape), self.count)
        )
        self.noise = None if noise is None else arrays.for_each_column("noise", noise, self.count)
        self.dtype = np.result_type(problem.dtype, data.dtype, float if x0 is None else x0)
        self.threads = settings.threads or default_threads()
        self._callback_lock = threading.Lock()

        mu, maxiter = settings.mu, np.inf if settings.maxiter is None else settings.maxiter
        counts_steps = not (mu is None and settings.criterion is None and noise is None)
        self.goal = Goal(
            settings.rtol,
            mu if mu is None or callable(mu) else lambda k: mu,
            not callable(mu),
            settings.criterion,
            settings.gtol,
            settings.xtol,
            _MOST_STEPS if settings.maxiter is None or not counts_steps else maxiter,
            planned or self.count,
        )
        budget = Budget.starting_now(settings.max_time).at_most(np.inf if counts_steps else maxiter)
        # While one block does the set-up, the other threads only wait for it.
        self.budget = replace(budget, spare_thread=self.threads > 1)

    @property
    def spans(self) -> list[slice]:
        """The blocks. They do not depend on the number of threads, and so neither do the bits of x."""
        size = max(self.problem.shape)
        if not isinstance(self.problem.scaled.operator, Matrix):
            width = 64 if size <= 200_000 else 16
        elif size >= 20_000 and self.count <= 16:
            width = max(1, (self.count + 1) // 2)
        else:
            width = 64 if size <= 2_000 else 16 if size <= 500_000 else 8
        return [slice(start, min(start + width, self.count)) for start in range(0, self.count, width)]

    def blocks(self, progress: bool | None = False) -> Iterator[tuple[slice, Solved]]:
        spans = self.spans
        # A budget of its own, because leaving the loop cancels it.
        budget = replace(self.budget, cancelled=threading.Event())
        solved = in_order(lambda span: self._solve(span, budget), spans, self.threads, budget.cancelled)
        with progress_bar(self.count, progress if len(spans) > 1 or progress else False) as advance:
            try:
                for span, part in zip(spans, solved, strict=False):
                    advance(span.stop - span.start)
                    yield span, part
            finally:
                solved.close()

    def result(self, progress: bool | None = False) -> Result:
        x, parts = None, []
        for span, part in self.blocks(progress):
            if part.X.shape[1] == self.count:
                x = part.X
            else:
                x = np.empty((self.size, self.count), self.dtype) if x is None else x
                x[:, span], part.X = part.X, part.X[:0].copy()
            parts.append(part)
        x = np.empty((self.size, 0), self.dtype) if x is None else x
        return gathered(x[:, 0] if self.is_vector else x, parts, self.settings.inner)

    def steps(self) -> Iterator[Step]:
        everything = slice(0, self.count)
        for record, X in self.problem.steps(*self._columns(everything), self.goal, self.budget):
            yield self._step(record, X, np.arange(self.count))

    def _columns(self, span: slice) -> tuple[ndarray, ndarray | None]:
        D = self.data[:, span]
        D = D if isinstance(D, ndarray) else D.toarray(order="C")
        return self._turned(D), None if self.starts is None else self._turned(self.starts[:, span])

    def _turned(self, X: ndarray) -> ndarray:
        return X.conj() if self.turn.conjugate and X.dtype.kind == "c" else X

    def _solve(self, span: slice, budget: Budget) -> Solved:
        noise = None if self.noise is None else self.noise[span]
        part = self.problem.solve(
            *self._columns(span), noise, self.turn.adjoint, self.goal, budget, self._observer(span)
        )
        part.X = self._turned(part.X)
        return part

    def _observer(self, span: slice) -> Observer | None:
        callback = self.settings.callback
        if callback is None:
            return None

        def observe(record: Record, X: ndarray, places: ndarray) -> None:
            with self._callback_lock:
                callback(self._step(record, self._turned(X), span.start + places))

        return observe

    def _step(self, record: Record, X: ndarray, columns: ndarray) -> Step:
        return Step(**vars(record), x=X[:, 0] if self.is_vector else X, columns=columns)
