"""What a solve returns, and how it reports falling short."""

import inspect
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from .._algebra.status import Status
from .._proximal.task import Record
from .._runtime.extras import import_extra
from .convergence_plot import add_legend, draw_errors


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The answer and the evidence for it. Sizes are floats for a vector, and one per column for a block."""

    __module__ = "proxinv_sparse"

    x: ndarray  #: The answer, or the best iterate.
    converged: bool  #: Whether every column reached its stop.
    status: Status  #: Why the solve stopped.
    message: str  #: The status in words, with a remedy if one is needed.
    error_estimate: float | ndarray  #: The relative error of x, erring high. It may be infinite.
    residual_norm: float | ndarray  #: ‖d - M x‖, with any weights.
    imbalance: float | ndarray  #: The share of d that x does not fit, or 0 if every d can be fitted.
    outer_iterations: int  #: Proximal steps, for the column that took most.
    inner_iterations: int  #: Krylov iterations or solves with a factor, likewise.
    inner: str  #: The family of the route taken, which is "cg", "amg" or "direct".
    history: tuple[Record, ...]  #: A `Record` of each proximal step.
    method: str = ""  #: The route in words. It is empty if none was needed.
    nullity: int | None = None  #: The dimension of the null space of M, or None if it was not counted.
    damp: float | ndarray = 0.0  #: The damping used. If it was chosen, each column has its own.

    def plot(self, ax: Any = None) -> Any:
        """Draw the residual and the error estimate against the iterations, and return the Matplotlib axes."""
        if ax is None:
            ax = import_extra("matplotlib.pyplot", "plot", "Result.plot").subplots(layout="constrained")[1]
        draw_errors(ax, self.history)
        add_legend(ax)
        return ax

    def __repr__(self) -> str:
        several = " (largest)" if np.size(self.error_estimate) > 1 else ""
        iterations = f"{self.outer_iterations} outer and {self.inner_iterations} inner"
        rows = {
            "status": f"{self.status.value}: {self.message}",
            "x": _described(self.x),
            "error estimate": f"{np.max(self.error_estimate, initial=0):.1e}{several}",
            "residual norm": f"{np.max(self.residual_norm, initial=0):.3e}{several}",
            "imbalance": f"{np.max(self.imbalance, initial=0):.1e}{several}",
            "route": f"{self.inner}, {iterations} iterations",
            "method": self.method,
            "nullity": "" if self.nullity is None else str(self.nullity),
            "damp": f"{np.max(self.damp):.3g}{several if np.ndim(self.damp) else ''}"
            if np.any(self.damp)
            else "",
        }
        return "\n".join(f"{name:15}{text}" for name, text in rows.items() if text)


def _described(x: Any) -> str:
    return (
        f"{x.dtype} array of shape {x.shape}"
        if isinstance(x, ndarray)
        else f"PETSc {type(x).__name__} of size {x.size}"
    )


class ConvergenceWarning(UserWarning):
    """A solve returned its best iterate without reaching the wanted accuracy."""

    __module__ = "proxinv_sparse"


class ConvergenceError(RuntimeError):
    """A call that returns a bare array fell short. `result` holds the best that was reached."""

    __module__ = "proxinv_sparse"

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        return shortfall(self.result)


def shortfall(result: Result) -> str:
    return f"Not converged (error estimate {np.max(result.error_estimate, initial=0):.1e}). {result.message}"


def warn_at_caller(message: str) -> None:
    frame, level, package = inspect.currentframe(), 1, __name__.partition(".")[0]
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in (package, "scipy"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
