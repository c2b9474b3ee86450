"""One call's work: its columns cut into blocks and solved under one budget."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from .._algebra.blocks import block_cost
from .._algebra.status import OUT_OF_BUDGET
from .._forms.scaled import Observer, Solved
from .._forms.statistics import Quantity
from .._forms.tuned import SolvedWithDamp
from .._inputs import arrays
from .._inputs.vocabulary import Settings
from .._proximal.task import Goal, Record, Step
from .._runtime import clock
from .._runtime.budget import Budget
from .._runtime.parallel import default_threads, in_order
from .._runtime.progress import progress_bar
from .._runtime.team import Team
from .problem import Problem
from .result import Result, warn_at_caller
from .solved import gathered
from .watching import Watcher

# Without maxiter, a μ far too small would iterate for ever.
_MOST_STEPS = 10_000
_ZERO = np.zeros(1)


@dataclass(frozen=True)
class Orientation:
    """Which of M, Mᴴ, Mᵀ and conj(M) is inverted."""

    adjoint: bool = False
    conjugate: bool = False

    def flipped(self, conjugate: bool) -> "Orientation":
        return Orientation(not self.adjoint, self.conjugate != conjugate)


def _as_one_block(columns: int, solves: int) -> int:
    """The width of a block that costs as much as all the expected `solves`, in calls of so many `columns`."""
    if not 0 < columns < solves:
        return columns
    cost = solves / columns * block_cost(columns)
    return 1 + round((cost - 1) / (block_cost(2) - 1))


class Job:
    def __init__(
        self,
        problem: Problem,
        orientation: Orientation,
        settings: Settings,
        data: arrays.Data,
        is_vector: bool = False,
        planned: int | None = None,
        quantity: Quantity = Quantity.INVERSE,
    ) -> None:
        """`planned` is the number of columns of a larger task that this job is part of."""
        self.problem, self.orientation, self.settings, self.data, self.is_vector = (
            problem,
            orientation,
            settings,
            data,
            is_vector,
        )
        self.quantity, shape = quantity, quantity.shape(problem.held_shape, orientation.adjoint)[::-1]
        self.size, self.count = shape[1], data.shape[1]
        x0, noise = settings.x0, settings.noise
        self.starts = (
            None if x0 is None else arrays.for_each_column("x0", arrays.vectors("x0", x0, shape), self.count)
        )
        self.guesses = None
        if settings.guess is not None:
            self.guesses = arrays.for_each_column(
                "guess", arrays.vectors("guess", settings.guess, shape), self.count
            )
        self.noise = None if noise is None else arrays.for_each_column("noise", noise, self.count)
        self.targets = None
        if settings.targets is not None and problem.constraints is not None:
            targets = problem.constraints.as_data(arrays.as_columns(settings.targets), problem.scaled)
            self.targets = arrays.for_each_column("targets", targets, self.count)
        given = (part for part in (x0, self.targets) if part is not None)
        self.dtype = np.result_type(problem.dtype, data.dtype, *given)
        self.threads = settings.threads or default_threads()
        self._callback_lock = threading.Lock()
        self._watcher = settings.monitor and Watcher(settings.monitor, None)

        mu, maxiter = settings.mu, np.inf if settings.maxiter is None else float(min(settings.maxiter, 2**62))
        counts_steps = not (mu is None and settings.criterion is None and noise is None)
        self.goal = Goal(
            settings.rtol,
            mu if mu is None or callable(mu) else lambda k: mu,
            not callable(mu),
            settings.criterion,
            settings.gtol,
            settings.xtol,
            _MOST_STEPS if settings.maxiter is None or not counts_steps else maxiter,
            _as_one_block(planned or self.count, settings.solves),
            measures=True,
            atol=settings.atol,
            verifies=settings.verify,
        )
        self._deadline = clock.now() + (np.inf if settings.max_time is None else settings.max_time)
        self._iterations = np.inf if counts_steps else maxiter

    def new_budget(self) -> Budget:
        """While one block does the set-up, the other threads only wait for it, so it may use them all."""
        anywhere = self.problem.space.anywhere
        return Budget(
            self._deadline, self._iterations, threads=self.threads, watch=self._watcher, anywhere=anywhere
        )

    @property
    def spans(self) -> list[slice]:
        """The blocks. They do not depend on the number of threads, and so neither do the bits of x."""
        size = max(self.problem.shape)
        if self.problem.scaled.operator.entries is None:
            width = 64 if size <= 200_000 else 16
        elif size >= 20_000 and self.count <= 16:
            width = max(1, (self.count + 1) // 2)
        else:
            width = 64 if size <= 2_000 else 16 if size <= 500_000 else 8
        return [slice(start, min(start + width, self.count)) for start in range(0, self.count, width)]

    def blocks(self, progress: bool | None = False) -> Iterator[tuple[slice, Solved]]:
        """Once the time is up, all the columns that are left come as one last block, still at their start."""
        spans, warned = self.spans, False
        # A budget of its own, because leaving the loop cancels it.
        budget = self.new_budget()

        def in_time(span: slice) -> Solved | None:
            # The first block is tried even with max_time=0, but not where earlier work has overdrawn it.
            is_tried = span.start == 0 and (self.settings.max_time or 0) >= 0
            with Team(max(1, self.threads // len(spans))):  # threads that no block takes share its passes
                return None if budget.expired() and not is_tried else self._solve(span, budget)

        solved = in_order(in_time, spans, self.threads, budget.cancelled)
        with (
            budget.crew,
            progress_bar(self.count, progress if len(spans) > 1 or progress else False) as bar,
        ):
            if len(spans) == 1 and bar.tell:  # the bar alone would stand at nothing until the end
                budget = replace(budget, watch=Watcher(self.settings.monitor, bar.tell))
            try:
                for span, part in zip(spans, solved, strict=False):
                    if part is None:
                        yield self._unreached(slice(span.start, self.count))
                        return
                    bar.advance(span.stop - span.start)
                    if part.warning and not warned:
                        warned = True
                        warn_at_caller(part.warning)
                    yield span, part
            finally:
                solved.close()
                budget.cancelled.set()

    def result(self, bar_unasked: bool = False) -> Result:
        """`bar_unasked` lets a slow job show its progress on a terminal, unless the caller said no."""
        x, parts, progress = None, [], self.settings.progress
        for span, part in self.blocks(progress if bar_unasked else bool(progress)):
            if part.X.shape[1] == self.count:
                x = part.X
            else:
                x = np.zeros((self.size, self.count), self.dtype) if x is None else x
                if part.X.base is not _ZERO:  # gigabytes of zeros would take seconds to write
                    x[:, span] = part.X
                part.X = part.X[:0].copy()
            parts.append(part)
        x = np.empty((self.size, 0), self.dtype) if x is None else x
        result = gathered(x[:, 0] if self.is_vector else x, parts, self.settings.inner)
        return (
            replace(result, damp=self._damp(parts))
            if self.settings.damp or self.settings.chooses_damp
            else result
        )

    def _damp(self, parts: list[Solved]) -> float | ndarray:
        if not self.settings.chooses_damp:
            return float(self.settings.damp)
        chosen = (
            one.damp if isinstance(one, SolvedWithDamp) else np.full(len(one.ends), np.nan) for one in parts
        )
        damps = np.concatenate([np.zeros(0), *chosen])
        return float(damps[0]) if self.is_vector else damps

    def steps(self) -> Iterator[Step]:
        everything, budget = slice(0, self.count), self.new_budget()
        with budget.crew:
            for record, X in self.problem.steps(*self.columns(everything), self.goal, budget):
                yield self._step(record, X, np.arange(self.count))

    def columns(self, span: slice) -> tuple[ndarray, ndarray | None]:
        D = self.data[:, span]
        D = D if isinstance(D, ndarray) else D.toarray(order="C")
        D = D if self.targets is None else np.vstack([D, self.targets[:, span]])
        return self.conjugated(D), None if self.starts is None else self.conjugated(self.starts[:, span])

    def conjugated(self, X: ndarray) -> ndarray:
        return X.conj() if self.orientation.conjugate and X.dtype.kind == "c" else X

    def _solve(self, span: slice, budget: Budget) -> Solved:
        noise = None if self.noise is None else self.noise[span]
        part = self.problem.solve(
            *self.columns(span),
            noise,
            self.orientation.adjoint,
            self.goal,
            budget,
            self._observer(span),
            self.quantity,
            None if self.guesses is None else self.conjugated(self.guesses[:, span]),
        )
        part.X = self.conjugated(part.X)
        return part

    def _unreached(self, span: slice) -> tuple[slice, Solved]:
        width = span.stop - span.start
        X = np.broadcast_to(_ZERO, (self.size, width)) if self.starts is None else self.starts[:, span]
        unknown, inner = np.full(width, np.inf), self.settings.inner.replace("auto", "cg")
        return span, Solved(X, unknown, unknown, unknown, [OUT_OF_BUDGET] * width, inner, [])

    def _observer(self, span: slice) -> Observer | None:
        callback = self.settings.callback
        if callback is None:
            return None

        def observe(record: Record, X: ndarray, places: ndarray) -> None:
            with self._callback_lock:
                callback(self._step(record, self.conjugated(X), span.start + places))

        return observe

    def _step(self, record: Record, X: ndarray, columns: ndarray) -> Step:
        return Step(**vars(record), x=X[:, 0] if self.is_vector else X, columns=columns)
