"""Draw the convergence history of a solve."""

from pathlib import Path
from typing import Any

import numpy as np

from .._interface.result import Result
from .._io.atomic import atomic_write, check_writable
from .._runtime.extras import import_extra

_SUFFIXES = (".png", ".svg", ".pdf", ".eps", ".jpg", ".jpeg")
# More markers than this run together.
_MOST_MARKERS = 30


def _new_figure() -> Any:
    # Not pyplot, which would look for a display.
    return import_extra("matplotlib.figure", "plot", "--plot").Figure(figsize=(11, 4.4), layout="constrained")


def check_path(path: str) -> None:
    """Raise now what would keep `save` from writing."""
    _new_figure()
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise ValueError(f"{path}: the name of the plot must end in one of {', '.join(_SUFFIXES)}")
    check_writable(path)


def save(figure: Any, path: str) -> None:
    with atomic_write(path) as stream:
        figure.savefig(stream, format=Path(path).suffix[1:].lower(), dpi=130)


def history_figure(result: Result, rtol: float) -> Any:
    """The error against the work done and, if there were several proximal steps, the norms at each."""
    figure = _new_figure()
    several = " (worst column)" if np.size(result.error_estimate) > 1 else ""
    estimate = np.max(result.error_estimate, initial=0)
    figure.suptitle(f"Route {result.inner}: {result.status.value}, error estimate {estimate:.1e}{several}")
    if len(result.history) > 1:
        errors, norms = figure.subplots(1, 2, width_ratios=(3, 2))
        _draw_norms(norms, result)
    else:
        errors = figure.subplots()
    _draw_errors(errors, result, rtol)
    for axes in figure.axes:
        axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
        axes.grid(alpha=0.25)
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small")
    return figure


def _draw_errors(axes: Any, result: Result, rtol: float) -> None:
    history = result.history
    ends = np.cumsum([0, *(step.inner_iterations for step in history)])
    iterations, residuals = _inner_residuals(result, ends)
    if np.isfinite(residuals).any():
        marker = "." if residuals.size <= _MOST_MARKERS else None
        axes.plot(iterations, residuals, marker=marker, linewidth=1, label="residual of the step's system")
    estimates = _drawable([step.error_estimate for step in history])
    if np.isfinite(estimates).any():
        label = "error estimate after a step"
        axes.plot(ends[1:], estimates, "C3o", markersize=_marker_size(result), label=label)
    axes.axhline(rtol, color="gray", linestyle="--", linewidth=1, label="rtol")
    changes = [k for k in range(1, len(history)) if history[k].inner != history[k - 1].inner]
    for k in [0, *changes] if changes else ():
        axes.axvline(ends[k], color="gray", linestyle=":", linewidth=1)
        axes.text(ends[k], 0.02, history[k].inner, rotation=90, transform=axes.get_xaxis_transform())
    span = max(ends[-1], 1)
    axes.set(
        xlabel="inner iterations", ylabel="relative size", yscale="log", xlim=(-0.03 * span, 1.06 * span)
    )
    bottom, top = axes.get_ylim()
    axes.set_ylim(min(bottom, rtol / 10), max(top, 1))


def _inner_residuals(result: Result, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The traces of all steps end to end. Each is relative to the start of its own step."""
    points: list[tuple[float, float]] = []
    for start, step in zip(starts, result.history, strict=False):
        points += [(start + iteration, residual) for iteration, residual in step.inner_trace]
        points.append((np.nan, np.nan))  # each step has its own subproblem, so the line breaks
    iterations, residuals = np.reshape(points, (-1, 2)).T
    return iterations, _drawable(residuals)


def _draw_norms(axes: Any, result: Result) -> None:
    steps = np.arange(1, len(result.history) + 1)
    axes.set(xlabel="proximal step", yscale="log", xlim=(0.5, steps.size + 0.5))
    for name, style in ("step_norm", "C1o-"), ("residual_norm", "C2s-"):
        sizes = _drawable([getattr(step, name) for step in result.history])
        axes.plot(steps, sizes, style, markersize=_marker_size(result), label=name.replace("_", " "))


def _marker_size(result: Result) -> float:
    return 6 if len(result.history) <= _MOST_MARKERS else 2


def _drawable(sizes: Any) -> np.ndarray:
    """A logarithmic axis has no place for 0 or infinity, and overflows near them."""
    sizes = np.array(sizes, float)
    return np.where((sizes > 1e-200) & (sizes < 1e200), sizes, np.nan)
