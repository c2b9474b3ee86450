"""Draw a solve: how it converged, its answer, and what that leaves unfitted."""

from pathlib import Path
from typing import Any

import numpy as np

from .._interface.convergence_plot import MOST_MARKERS, add_legend, draw_errors, drawable, marker_size
from .._interface.result import Result
from .._io.atomic import atomic_write, check_writable
from .._runtime.extras import import_extra

_SUFFIXES = (".png", ".svg", ".pdf", ".eps", ".jpg", ".jpeg")
# About as many as a panel has pixels for: points along a line, and cells along a side of the matrix.
_MOST_POINTS, _MOST_CELLS = 2000, 200


def _new_figure() -> Any:
    # Not pyplot, which would look for a display.
    return import_extra("matplotlib.figure", "plot", "--plot").Figure(figsize=(11, 7.5), layout="constrained")


def check_path(path: str) -> None:
    """Raise now what would keep `save` from writing."""
    _new_figure()
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise ValueError(f"{path}: the name of the plot must end in one of {', '.join(_SUFFIXES)}")
    check_writable(path)


def save(figure: Any, path: str) -> None:
    with atomic_write(path) as stream:
        figure.savefig(stream, format=Path(path).suffix[1:].lower(), dpi=130)


def history_figure(matrix: Any, rhs: np.ndarray, result: Result, rtol: float) -> Any:
    """The error against the work, the norms at each step or else the matrix, then x and its residual."""
    figure = _new_figure()
    several = " (worst column)" if np.size(result.error_estimate) > 1 else ""
    estimate = np.max(result.error_estimate, initial=0)
    figure.suptitle(f"Route {result.inner}: {result.status.value}, error estimate {estimate:.1e}{several}")
    (errors, second), (answer, fit) = figure.subplots(2, 2)
    draw_errors(errors, result.history, rtol)
    if len(result.history) > 1:
        _draw_norms(second, result)
    else:
        _draw_matrix(second, matrix)
    _draw_answer(answer, fit, matrix, rhs, result)
    for axes in figure.axes:
        add_legend(axes)
    return figure


def _draw_matrix(axes: Any, matrix: Any) -> None:
    """The largest entry of each cell, which shows the blocks, their units and any penalty."""
    (height, width), entries = matrix.shape, matrix.tocoo()
    cells = np.zeros(np.clip(matrix.shape, 1, _MOST_CELLS))
    rows, columns = (
        entries.coords[k].astype(np.int64) * cells.shape[k] // max(matrix.shape[k], 1) for k in (0, 1)
    )
    np.maximum.at(cells, (rows, columns), abs(entries.data))
    axes.set(xlabel="column", ylabel="row")
    axes.set_title(f"M: {height:,} x {width:,}, {matrix.nnz:,} entries", fontsize="medium")
    if np.isfinite(sizes := drawable(cells)).any():
        extent = -0.5, width - 0.5, height - 0.5, -0.5
        image = axes.imshow(sizes, norm="log", extent=extent, aspect="auto", interpolation="nearest")
        axes.figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.03, 1)), label="size of entry")


def _draw_answer(answer: Any, fit: Any, matrix: Any, rhs: np.ndarray, result: Result) -> None:
    x, which = result.x, ""
    if x.ndim == 2:
        if not x.shape[1]:
            return
        worst = int(np.argmax(result.error_estimate))
        x, rhs, which = x[:, worst], rhs[:, worst], f", column {worst}"
    parts = {"real part of x": x.real, "imaginary part": x.imag} if np.iscomplexobj(x) else {"x": x}
    for label, part in parts.items():
        _draw_entries(answer, part, label=label + which)
    answer.set(xlabel="unknown")
    _draw_entries(fit, drawable(abs(rhs)), ".", color="C7", label="|d|")
    _draw_entries(fit, drawable(abs(rhs - matrix @ x)), ".", color="C2", label="|d - M x|")
    fit.set(xlabel="row")
    if any(np.isfinite(line.get_ydata()).any() for line in fit.lines):
        fit.set(yscale="log")


def _draw_entries(axes: Any, values: np.ndarray, style: str = "-", **looks: Any) -> None:
    """Of many entries, the least and the largest of each stretch, so that no spike is lost."""
    places = np.arange(values.size)
    if values.size > _MOST_POINTS:
        starts = places[:: 2 * values.size // _MOST_POINTS]
        extremes = [extreme.reduceat(values, starts) for extreme in (np.fmin, np.fmax)]
        places, values = starts.repeat(2), np.column_stack(extremes).ravel()
    few = values.size <= MOST_MARKERS
    axes.plot(places, values, ".-" if few else style, linewidth=0.8, markersize=6 if few else 2.5, **looks)


def _draw_norms(axes: Any, result: Result) -> None:
    steps = np.arange(1, len(result.history) + 1)
    axes.set(xlabel="proximal step", yscale="log", xlim=(0.5, steps.size + 0.5))
    for name, style in ("step_norm", "C1o-"), ("residual_norm", "C2s-"):
        sizes = drawable([getattr(step, name) for step in result.history])
        axes.plot(steps, sizes, style, markersize=marker_size(result.history), label=name.replace("_", " "))
