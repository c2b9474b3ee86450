"""``proxinv invert``"""

import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._inputs import arrays
from .._interface.functions import pinv
from .._interface.result import ConvergenceError
from .._io.store import check_store_path
from .._runtime.extras import import_extra
from .errors import with_flags
from .inputs import Inputs
from .process import write
from .report import Report, counted, dimensions, matrix_row

_RESUME = "Run the same command to go on from the finished blocks"


def run(arguments: Namespace) -> Report:
    inputs, output, diagonal = Inputs(arguments), arguments.output, arguments.diagonal
    inputs.protect_from(output)
    check_store_path(output)
    with _connected(arguments.scheduler) as client:
        matrix, options = inputs.matrix(), inputs.options()
        height, count = matrix.shape[1], min(matrix.shape) if diagonal else matrix.shape[0]
        columns = _picked(arguments.columns, count)
        started = time.perf_counter()
        try:
            saved = pinv(matrix, **options).save(
                output, columns=columns, diagonal=diagonal, force=arguments.force, client=client
            )
            shortfall, status, estimate = None, "converged", saved.error_estimate
            computed, reused = saved.computed, saved.reused
        except ConvergenceError as error:
            shortfall, status = error.result.message, error.result.status.value
            estimate, computed, reused = np.max(error.result.error_estimate), None, None
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(_RESUME)
            raise
    seconds = time.perf_counter() - started

    shape = (columns.size,) if diagonal else (height, columns.size)
    rows = {
        "matrix": matrix_row(arguments.matrix, matrix),
        "status": status,
        "error estimate": f"{estimate:.1e} (largest)",
        "time": f"{seconds:.2f} s",
        "output": f"{output}: {dimensions(shape)}",
    }
    if shortfall:
        rows["output"] += ", unfinished"
    elif reused:
        rows["output"] += f"; {counted(reused, 'column')} already done"
    fields = {
        "shape": matrix.shape,
        "converged": shortfall is None,
        "status": status,
        "message": shortfall or "Every column met its stop.",
        "error_estimate": estimate,
        "computed": computed,
        "reused": reused,
        "seconds": seconds,
        "output": output,
        "output_shape": shape,
        "warnings": inputs.warnings,
    }
    return Report(rows, fields, shortfall and f"not converged: {with_flags(shortfall)}")


def _picked(parts: list[int | slice] | None, count: int) -> np.ndarray:
    if parts is None:
        return np.arange(count)
    for part in parts:
        if isinstance(part, int) and not -count <= part < count:
            raise ValueError(f"--columns holds {part}, but there are only {count}, counted from 0")
    picked = np.concatenate([arrays.indices("--columns", part, count).ravel() for part in parts])
    if not picked.size:
        raise ValueError(f"--columns selects none of the {count} columns")
    return picked


@contextmanager
def _connected(address: str | None) -> Iterator[Any]:
    """A Dask client, or None without an address."""
    if address is None:
        yield None
        return
    distributed = import_extra("distributed", "dask", "--scheduler")
    if not address.strip():
        raise ValueError("--scheduler is empty. Give an address such as tcp://127.0.0.1:8786")
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        if not client.nthreads():
            write(sys.stderr, f"proxinv: waiting for a worker to join {address}\n")
        try:
            yield client
        except (CancelledError, distributed.KilledWorker) as error:
            raise ConnectionError(
                f"the cluster at {address} failed. {_RESUME}. The cause: {error}"
            ) from error
