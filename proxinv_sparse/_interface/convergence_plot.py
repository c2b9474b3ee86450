"""Draw how a solve converged."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._proximal.task import Record

#: More markers than this run together.
MOST_MARKERS = 30


def draw_errors(axes: Any, history: Sequence[Record], rtol: float | None = None) -> None:
    ends = np.cumsum([0, *(step.inner_iterations for step in history)])
    iterations, residuals = _inner_residuals(history, ends)
    if np.isfinite(residuals).any():
        marker = "." if residuals.size <= MOST_MARKERS else None
        axes.plot(iterations, residuals, marker=marker, linewidth=1, label="residual of the step's system")
    estimates = drawable([step.error_estimate for step in history])
    if np.isfinite(estimates).any():
        label = "error estimate after a step"
        axes.plot(ends[1:], estimates, "C3o", markersize=marker_size(history), label=label)
    if rtol is not None:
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
    axes.set_ylim(min(bottom, (rtol or 1.0) / 10), max(top, 1))


def _inner_residuals(history: Sequence[Record], starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The traces of all steps end to end. Each is relative to the start of its own step."""
    points: list[tuple[float, float]] = []
    for start, step in zip(starts, history, strict=False):
        points += [(start + iteration, residual) for iteration, residual in ((0, 1.0), *step.inner_trace)]
        points.append((np.nan, np.nan))  # each step has its own subproblem, so the line breaks
    iterations, residuals = np.reshape(points, (-1, 2)).T
    return iterations, drawable(residuals)


def marker_size(history: Sequence[Record]) -> float:
    return 6 if len(history) <= MOST_MARKERS else 2


def drawable(sizes: Any) -> np.ndarray:
    """A logarithmic axis has no place for 0 or infinity, and overflows near them."""
    sizes = np.array(sizes, float)
    return np.where((sizes > 1e-200) & (sizes < 1e200), sizes, np.nan)


def add_legend(axes: Any) -> None:
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    if axes.get_legend_handles_labels()[0]:
        axes.grid(alpha=0.25)
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize="small")
