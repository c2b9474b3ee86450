"""Timing, errors and tables."""

import json
import os
import re
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from numba.core import event

import proxinv_sparse as px

#: The true relative error that we and the peers must reach.
RTOL = 1e-8
ROOT = Path(__file__).resolve().parents[1]


def timed(action, seconds=2.0, most=5, clock=time.perf_counter):
    """The least time of up to `most` calls, repeated while they have taken under `seconds`, and a result.

    A call that compiled or loaded a kernel does not count, so no benchmark needs a warm-up for its times.
    """
    times = []
    while not times or (sum(times) < seconds and len(times) < most):
        with event.install_recorder("numba:compiler_lock") as compiling:
            start = clock()
            result = action()
            taken = clock() - start
        if not compiling.buffer:
            times.append(taken)
    return min(times), result


def error_of(x, answer):
    """The largest relative error of a column."""
    return float(np.max(np.linalg.norm(x - answer, axis=0) / np.linalg.norm(answer, axis=0)))


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def in_fresh_process(function, *arguments, **environment):
    """Call a benchmark's function, whose arguments and result JSON can hold, in a new interpreter."""
    call = f"{function.__name__}(*{arguments!r})"
    code = f"import json, {function.__module__} as module; print(json.dumps(module.{call}))"
    return json.loads(
        subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=os.environ | environment)
    )


def peak_bytes():
    if sys.platform == "linux":  # where getrusage would include the peak of the parent process
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def checked(x, answer, tolerance=RTOL):
    """The true error of our answer. A time for a wrong answer would be worth nothing."""
    error = error_of(x, answer)
    if not error <= tolerance:
        raise ArithmeticError(f"a solve is outside its tolerance, with an error of {error:.0e}")
    return error


def attempt(M, d, **options):
    """A solve whose falling short is for a table to show."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", px.ConvergenceWarning)
        return px.lstsq(M, d, **options)


def timed_attempt(M, d, **options):
    return timed(lambda: attempt(M, d, **options), most=2)


def outcome(seconds, result, error):
    """The time, and what went wrong if anything did."""
    if result.status is px.Status.BUDGET_EXHAUSTED:
        return f"**timed out** at {duration(seconds)}"
    if not result.converged:
        return f"**declined** ({result.status.value}) at {duration(seconds)}"
    return duration(seconds) if error <= RTOL else f"**wrong** in {duration(seconds)}"


def shown(row):
    """Print a row of a slow table as soon as it is done."""
    print(*row, sep=" | ", flush=True)
    return row


def duration(seconds):
    if seconds is None:
        return "–"
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
