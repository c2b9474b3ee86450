"""Timing, errors and tables."""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

#: The true relative error that we and the peers must reach.
RTOL = 1e-8
ROOT = Path(__file__).resolve().parents[1]


def timed(action, seconds=2.0, most=5):
    """The least time of up to `most` calls, repeated while they have taken under `seconds`, and a result."""
    times = []
    while not times or (sum(times) < seconds and len(times) < most):
        start = time.perf_counter()
        result = action()
        times.append(time.perf_counter() - start)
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
        raise ArithmeticError(f"a solve missed its tolerance, with an error of {error:.0e}")
    return error


def duration(seconds):
    if seconds is None:
        return "–"
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def verdict(met):
    return "met" if met else "**missed**"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
