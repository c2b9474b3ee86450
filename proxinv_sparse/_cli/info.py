"""``proxinv info``"""

import time
from argparse import Namespace

from .._inputs.options import checked_settings
from .._interface.problem import Problem
from .._interface.solved import MOST_NAMED, first_few
from .._interface.survey import Survey, survey
from .errors import with_flags
from .inputs import Inputs
from .report import Report, counted, matrix_row

_UNKNOWN = "unknown"


def run(arguments: Namespace) -> Report:
    inputs = Inputs(arguments)
    matrix, settings = inputs.matrix(), checked_settings(inputs.options())
    started = time.perf_counter()
    found = survey(Problem(matrix, settings), arguments.logdet)
    seconds, failure = time.perf_counter() - started, found.failure

    (height, width), unidentified = matrix.shape, found.unidentified
    rank = None if found.nullity is None else width - found.nullity
    left_nullity = None if rank is None else height - rank
    rows = {
        "matrix": matrix_row(arguments.matrix, matrix),
        "structure": found.structure,
        "norm": f"{found.norm:.2g}",
        "condition": _condition(found),
        "rank": _count(rank, found),
        "nullity": _count(found.nullity, found),
        "left nullity": _count(left_nullity, found),
        "not identified": _unidentified(found),
        **(
            {"logdet": _UNKNOWN if found.logdet is None else f"{found.logdet:.10g}"}
            if arguments.logdet
            else {}
        ),
        "route": found.inner or _UNKNOWN,
        "time": f"{seconds:.2f} s",
    }
    fields = {
        "shape": matrix.shape,
        "nonzeros": matrix.count_nonzero(),
        "dtype": matrix.dtype.name,
        "converged": failure is None,
        "status": "converged" if failure is None else failure.status.value,
        "message": "Every estimate was made." if failure is None else failure.message,
        "structure": found.structure,
        "norm": found.norm,
        "condition": found.condition,
        "rank": rank,
        "nullity": found.nullity,
        "left_nullity": left_nullity,
        "rank_margin": found.margin,
        "unidentified": None if unidentified is None else unidentified.size,
        "first_unidentified": None if unidentified is None else unidentified[:MOST_NAMED],
        **({"logdet": found.logdet} if arguments.logdet else {}),
        "inner": found.inner,
        "seconds": seconds,
        "warnings": inputs.warnings,
    }
    shortfall = None if failure is None else f"estimates are missing: {with_flags(failure.message)}"
    return Report(rows, fields, shortfall)


def _condition(found: Survey) -> str:
    if found.condition is None:
        return _UNKNOWN if found.failure else "none, as the matrix is zero"
    return f"about {found.condition:.1e}"


def _unidentified(found: Survey) -> str:
    if (unknowns := found.unidentified) is None:
        return _UNKNOWN
    return f"{counted(unknowns.size, 'unknown')}: {first_few(unknowns)}" if unknowns.size else "none"


def _count(count: int | None, found: Survey) -> str:
    if count is None:
        return _UNKNOWN
    return f"{count:,}" + (f" +/- {found.margin:,} (sampled)" if found.margin else "")
