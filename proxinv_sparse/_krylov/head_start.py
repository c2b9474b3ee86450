"""Begin a single column's first step on a second thread, while the probe is still running.

The probe decides only when the step may end, not how it goes. So CG runs ahead for as long as even its own
optimistic Ritz values say that it must, and the real step takes over from there. The bits are the same
with or without a head start.
"""

import threading
from concurrent.futures import Future

from numpy import ndarray

from .._algebra import blocks
from .._algebra.step import Residual
from .._runtime.budget import UNLIMITED, Budget
from .cg import ConjugateGradients
from .stepper import CGStepper, most_iterations


class HeadStart:
    def __init__(self, D: ndarray, rtol: float) -> None:
        self._D, self._rtol = D, rtol
        self._running: tuple[CGStepper, Future[ConjugateGradients], threading.Event] | None = None

    def begin(self, draft: CGStepper, shift: float, budget: Budget) -> None:
        """`draft` takes the step of the energy, and knows nothing yet of the spectrum."""
        self.abandon()
        stop, D, rtol = threading.Event(), self._D, self._rtol
        self._running = draft, budget.start(lambda: _run_ahead(draft, D, shift, rtol, stop)), stop

    def abandon(self) -> None:
        if self._running is not None:
            self._running[2].set()
        self._running = None

    def handed_to(self, stepper: CGStepper, budget: Budget) -> ConjugateGradients | None:
        """CG as far as it has come, if the probe found nothing that changes the step."""
        running = self._running
        if running is not None:
            running[2].set()
        self._running = None
        if running is None or not stepper.takes_same_steps(running[0]):
            return None
        cg = budget.result(running[1])
        cg.system.spectrum = stepper.spectrum
        return cg


def _run_ahead(
    draft: CGStepper, D: ndarray, shift: float, rtol: float, stop: threading.Event
) -> ConjugateGradients:
    cg, last = draft.begin(Residual(D), shift, UNLIMITED), most_iterations(draft.operator)
    ritz = float("inf")
    while not (stop.is_set() or cg.stuck[0] or cg.iteration + cg.longest_stride >= last):
        # The real bound is this over a lower bound on the eigenvalue.
        reduced = cg.space.norms(cg.system.Z) / cg.lanczos.gain**0.25
        needed = blocks.ratio(reduced, cg.looseness * rtol * cg.step_size)[0]
        if needed <= ritz and cg.iteration and needed <= (ritz := cg.smallest_ritz()):
            break
        cg.advance(last)
    return cg
