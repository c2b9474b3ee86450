"""Let the caller's monitor and the progress bar follow a solve."""

import threading
from collections.abc import Callable

from .._inputs.vocabulary import Monitor

# The bar shows a bound on the error once that is below this.
_WORTH_SHOWING = 1.0


class Watcher:
    """For one call. It counts the inner iterations of all phases and blocks."""

    def __init__(self, monitor: Monitor | None, show: Callable[[str], object] | None) -> None:
        self._monitor, self._show = monitor, show
        self._count, self._error, self._lock = 0, float("inf"), threading.Lock()

    def began(self, work: str) -> None:
        self._error = float("inf")
        if self._show:
            self._show(work)

    def iterated(self, phase: str, residual: float) -> None:
        with self._lock:
            self._count += 1
            if self._monitor:
                self._monitor(self._count, phase, residual)
            if self._show:
                is_known = self._error < _WORTH_SHOWING
                measure = f"error under {self._error:.0e}" if is_known else f"residual {residual:.0e}"
                self._show(f"{phase}, iteration {self._count}, {measure}")

    def bounded(self, error: float) -> None:
        self._error = error
