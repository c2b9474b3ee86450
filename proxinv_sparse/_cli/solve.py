"""``proxinv solve``"""

import time
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from .._inputs.vocabulary import Settings
from .._interface.functions import lstsq
from .._interface.result import ConvergenceWarning, Result
from .._interface.solved import unbalanced_remark
from .._io.write import check_output_path, write_array
from . import plot
from .errors import with_flags
from .inputs import Inputs
from .report import Report, counted, dimensions, matrix_row

_RESULT_FIELDS = (
    "message",
    "error_estimate",
    "residual_norm",
    "imbalance",
    "outer_iterations",
    "inner_iterations",
    "inner",
    "method",
    "nullity",
    "damp",
)
_STEP_FIELDS = ("k", "inner", "mu", "step_norm", "residual_norm", "error_estimate", "inner_iterations")


def run(arguments: Namespace) -> Report:
    inputs, output, picture = Inputs(arguments), arguments.output, arguments.plot
    for path, check in (output, check_output_path), (picture, plot.check_path):
        if path is not None:
            inputs.protect_from(path)
            check(path)
    (matrix, rhs), options = inputs.system(), inputs.options()

    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = lstsq(matrix, rhs, **options)
    seconds = time.perf_counter() - started

    rows = {
        "matrix": matrix_row(arguments.matrix, matrix),
        "right-hand side": f"{inputs.rhs_path}: {dimensions(rhs.shape)}",
        **result_rows(result),
        "time": f"{seconds:.2f} s",
        "output": "none; give -o FILE to keep x",
    }
    if output is not None:
        write_array(output, result.x)
        rows["output"] = (
            f"{output}: {dimensions(result.x.shape)}{'' if result.converged else ', the best iterate'}"
        )
    if picture is not None:
        plot.save(plot.history_figure(matrix, rhs, result, options.get("rtol", Settings.rtol)), picture)
        rows["plot"] = picture
    fields = {
        "shape": matrix.shape,
        **result_fields(result),
        "history": [{name: getattr(step, name) for name in _STEP_FIELDS} for step in result.history],
        "seconds": seconds,
        "output": output,
        "warnings": inputs.warnings,
    }
    return Report(rows, fields, None if result.converged else f"not converged: {with_flags(result.message)}")


def result_rows(result: Result) -> dict[str, str]:
    def largest(sizes: Any, digits: int) -> str:
        return f"{np.max(sizes, initial=0):.{digits}e}{' (largest)' if np.size(sizes) > 1 else ''}"

    own_stop = result.converged and result.status.value != "converged"
    steps = counted(result.outer_iterations, "proximal step")
    return {
        "status": result.status.value + (f": {with_flags(result.message)}" if own_stop else ""),
        "error estimate": largest(result.error_estimate, 1),
        "residual norm": largest(result.residual_norm, 3),
        "imbalance": largest(result.imbalance, 1),
        "route": f"{result.inner}, {steps}, {counted(result.inner_iterations, 'inner iteration')}",
        **({"method": result.method} if result.method else {}),
        **({"nullity": f"{result.nullity:,}"} if result.nullity else {}),
        **({"remark": remark} if (remark := unbalanced_remark(result.message)) else {}),
        **({"damp": largest(result.damp, 3)} if np.any(result.damp) else {}),
    }


def result_fields(result: Result) -> dict[str, Any]:
    verdict = {"converged": result.converged, "status": result.status.value}
    return verdict | {name: getattr(result, name) for name in _RESULT_FIELDS}
