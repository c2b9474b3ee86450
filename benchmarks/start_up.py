"""A small solve in a new process, with and without compiled kernels in the cache."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from .measure import ROOT, duration, table, timed

_SOLVE = """
import proxinv_sparse as px
assert px.lstsq(px.read_matrix("data/{}.mtx"), px.read_rhs("data/{}.mtx")).converged
"""
CASES = [("neumann", "neumann_load"), ("gradient", "gradient_data")]


def run(plan):
    rows = []
    for names in CASES[: 1 if plan.quick else None]:
        with tempfile.TemporaryDirectory() as cache:
            command, environment = [sys.executable, "-c", _SOLVE.format(*names)], {"NUMBA_CACHE_DIR": cache}
            solve = partial(subprocess.run, command, cwd=ROOT, env=os.environ | environment, check=True)
            first, cached = timed(solve, most=1)[0], timed(solve, seconds=6)[0]
        rows.append([f"`data/{names[0]}.mtx`", duration(first), duration(cached)])
    return table(["Matrix", "First ever", "Cached"], rows)
