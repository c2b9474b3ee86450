"""Begin a single column's first step on a second thread, while the probe is still running.

The probe decides only when the step may end, not how it goes. So CG runs ahead for as long as even its own
optimistic Ritz values say that it must, and the real step takes over from there. The bits are the same
with or without a head start.
"""

import threading
from concurrent.futures import Future
from dataclasses import dataclass, replace

from numpy import ndarray

from .._algebra import blocks
from .._algebra.step import InnerRule, InnerStep, Residual, Stepper
from .._kernels.recurrence import GAIN
from .._runtime.budget import Budget, in_background, result_of
from .cg import ConjugateGradients
from .search import Search
from .stepper import KrylovStepper


class HeadStart:
    def __init__(self, D: ndarray, rtol: float) -> None:
        self._D, self._rtol = D, rtol
        self._running: tuple[KrylovStepper, Future[ConjugateGradients]] | None = None
        self._abandoned = threading.Event()

    def begin(self, draft: KrylovStepper, shift: float) -> None:
        """`draft` is in the energy form, and knows nothing yet of the spectrum."""
        self.abandon()
        abandoned = self._abandoned = threading.Event()
        self._running = draft, in_background(lambda: self._run_ahead(draft, shift, abandoned))

    def abandon(self) -> None:
        self._abandoned.set()
        self._running = None

    def _run_ahead(
        self, draft: KrylovStepper, shift: float, abandoned: threading.Event
    ) -> ConjugateGradients:
        cg = ConjugateGradients(Search(draft.system(Residual(self._D), shift)))
        system, search = cg.system, cg.search
        ritz = float("inf")
        while not (
            abandoned.is_set() or cg.stuck or cg.iteration + search.longest_stride >= draft.most_iterations
        ):
            # The real bound is this over a lower bound on the eigenvalue, and must be under rtol / 2.
            reduced = blocks.norms(system.smoothed) / system.numbers[GAIN] ** 0.25
            needed = blocks.ratio(reduced, self._rtol * system.step_size)[0]
            if needed <= ritz and cg.iteration and needed <= (ritz := search.smallest_ritz()):
                break
            cg.advance(draft.most_iterations)
        return cg

    def taken_over_by(self, stepper: Stepper) -> Stepper:
        """`stepper`, resuming the head start if the probe found nothing that changes the step."""
        if self._running is not None and isinstance(stepper, KrylovStepper):
            draft, running = self._running
            if (
                stepper.null_space is stepper.data_null_space is draft.null_space
                and stepper.operator is draft.operator
            ):
                self._running = None
                return _Resuming(stepper, self._D, running)
        self.abandon()
        return stepper


@dataclass(frozen=True)
class _Resuming:
    stepper: KrylovStepper
    D: ndarray
    running: Future[ConjugateGradients]

    def step(self, residual: Residual, shift: float, rule: InnerRule, budget: Budget) -> InnerStep:
        if residual.value is not self.D:
            return self.stepper.step(residual, shift, rule, budget)
        cg = result_of(self.running, budget)
        cg.system.setting = replace(cg.system.setting, spectrum=self.stepper.spectrum)
        return self.stepper.finish(cg, rule, budget)
