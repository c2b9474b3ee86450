"""Timing, errors and tables."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

#: The true relative error that we and the peers must reach.
RTOL = 1e-8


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


def in_new_process(code, environment=None):
    """Run Python code that prints one JSON value. Returns that value and the seconds the process took."""
    start = time.perf_counter()
    command, root = [sys.executable, "-c", code], Path(__file__).resolve().parents[1]
    output = subprocess.run(command, env=environment, cwd=root, check=True, stdout=subprocess.PIPE).stdout
    return json.loads(output), time.perf_counter() - start


def duration(seconds):
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def verdict(met):
    return "met" if met else "**missed**"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
