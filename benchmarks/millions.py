"""Time and memory for three 3D problems, as the unknowns grow to a million."""

import pickle
import subprocess
import tempfile
from pathlib import Path

import psutil

from .kinds import KINDS
from .measure import RTOL, attempt, error_of, in_fresh_process, outcome, peak_bytes, shown, table, timed

#: Unknowns and the cap on a solve's seconds, in full and in quick mode.
SIZES, CAPS = ((100_000, 1_000_000), (300, 600)), (180, 2)
# A problem this large is likely to take the route of the larger ones, and so loads their kernels.
# Their memory is then no part of the peak.
_WARM_UP = (30_000, 300)


def arguments(name, unknowns):
    case = KINDS[name](unknowns)
    return case.M, case.d, case.answer, {"null_space": case.null.columns} if name == "Magnetostatics" else {}


def solve_stored(path, cap):
    """The file holds a warm-up and then the problem, so that no assembly raises the peak."""
    with open(path, "rb") as file:
        M, d, _, options = pickle.load(file)
        attempt(M, d, max_time=cap / 10, **options)
        M, d, answer, options = pickle.load(file)
    before = psutil.Process().memory_info().rss
    seconds, result = timed(lambda: attempt(M, d, max_time=cap, **options), most=1)
    added, error = peak_bytes() - before, error_of(result.x, answer)
    return {
        "seconds": seconds,
        "bytes": added,
        "right": bool(result.converged and error <= RTOL),
        "cells": [outcome(seconds, result, error), f"{added / 1e6:,.0f} MB", result.method, f"{error:.0e}"],
    }


def measured(name, unknowns, quick):
    problem = arguments(name, unknowns)
    size = problem[2].size
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "problems.pickle")
        with path.open("wb") as file:
            pickle.dump(arguments(name, _WARM_UP[quick]), file)
            pickle.dump(problem, file)
        del problem
        try:
            return size, in_fresh_process(solve_stored, str(path), CAPS[quick])
        except subprocess.CalledProcessError as error:  # such as being killed for want of memory
            return size, {"right": False, "cells": [f"**failed** with status {error.returncode}", *"–––"]}


def run(plan):
    rows = []
    for name in ["Stokes", "Convection", "Magnetostatics"][-1 if plan.quick else 0 :]:
        smaller = {"right": False}
        for unknowns in SIZES[plan.quick]:
            size, found = measured(name, unknowns, plan.quick)
            comparable = found["right"] and smaller["right"]
            growth = (
                f"{found[key] / smaller[key]:.1f}" if comparable and smaller[key] else "–"
                for key in ("seconds", "bytes")
            )
            rows.append(shown([name, f"{size:,}", *found["cells"], *growth]))
            smaller = found
    header = ["Kind", "Unknowns", "Time", "Peak memory", "Route", "True error"]
    return table([*header, "Growth of time", "Growth of memory"], rows)
