"""Draw the convergence history of a solve."""

from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import import_extra
from .._result import Result
from ..io.atomic import atomic_write, check_writable

_SUFFIXES = (".png", ".svg", ".pdf", ".eps", ".jpg", ".jpeg")
# More markers than this run together.
_MOST_MARKERS = 60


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
    """The error against the work done, beside the norms at each proximal step."""
    figure = _new_figure()
    errors, norms = figure.subplots(1, 2, width_ratios=(3, 2))
    several = " (worst column)" if np.size(result.error_estimate) > 1 else ""
    estimate = np.max(result.error_estimate, initial=0)
    figure.suptitle(f"{result.status.value} by {result.inner}, error estimate {estimate:.1e}{several}")
    _draw_errors(errors, result, rtol)
    _draw_norms(norms, result)
    for axes in errors, norms:
        axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
        axes.grid(alpha=0.25)
        axes.legend(fontsize="small")
    return figure


def _draw_errors(axes: Any, result: Result, rtol: float) -> None:
    history = result.history
    ends = np.cumsum([0, *(step.inner_iterations for step in history)])
    trace: list[tuple[float, float]] = []
    for start, step in zip(ends, history, strict=False):
        trace += [(start + iteration, bound) for iteration, bound in step.inner_trace]
        trace.append((np.nan, np.nan))  # each step has its own subproblem, so the line breaks
    iterations, bounds = np.reshape(trace, (-1, 2)).T
    if np.isfinite(_drawable(bounds)).any():
        marker = "." if len(trace) <= _MOST_MARKERS else None
        axes.plot(iterations, _drawable(bounds), marker=marker, linewidth=1, label="bound within a step")
    estimates = _drawable([step.error_estimate for step in history])
    label = "estimate for x after a step" if np.isfinite(estimates).any() else "no finite estimate for x"
    axes.plot(ends[1:], estimates, "o", color="C3", markersize=_marker_size(result), label=label)
    axes.axhline(rtol, color="gray", linestyle="--", linewidth=1, label="rtol")
    routes = [(route, len(list(steps))) for route, steps in groupby(step.inner for step in history)]
    first = 0
    for route, count in routes if len(routes) > 1 else ():
        axes.axvline(ends[first], color="gray", linestyle=":", linewidth=1)
        axes.text(ends[first], 0.02, f" {route}", rotation=90, transform=axes.get_xaxis_transform())
        first += count
    span = max(ends[-1], 1)
    axes.set(
        xlabel="inner iterations", ylabel="relative error", yscale="log", xlim=(-0.03 * span, 1.06 * span)
    )


def _draw_norms(axes: Any, result: Result) -> None:
    steps, drawn = np.arange(1, len(result.history) + 1), False
    for name, style in ("step_norm", "C0o-"), ("residual_norm", "C2s-"):
        sizes = _drawable([getattr(step, name) for step in result.history])
        axes.plot(steps, sizes, style, markersize=_marker_size(result), label=name.replace("_", " "))
        drawn |= bool(np.isfinite(sizes).any())
    if not drawn:
        axes.set_ylim(0.1, 10)
    axes.set(xlabel="proximal step", yscale="log", xlim=(0.5, max(steps.size, 1) + 0.5))


def _marker_size(result: Result) -> float:
    return 6 if len(result.history) <= _MOST_MARKERS else 2


def _drawable(sizes: Any) -> np.ndarray:
    """A logarithmic axis has no place for 0 or infinity, and overflows near them."""
    sizes = np.array(sizes, float)
    return np.where((sizes > 1e-200) & (sizes < 1e200), sizes, np.nan)
