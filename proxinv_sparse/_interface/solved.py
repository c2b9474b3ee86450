"""Gather the blocks of a solve into one `Result`."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np
from numpy import ndarray

from .._algebra.status import Failure, Status
from .._forms.scaled import Solved
from .._proximal.task import Record
from .result import Result

_MESSAGES = {
    Status.CONVERGED: "The error estimate is within rtol.",
    Status.UNVERIFIED: "The iteration settled within rtol. As verify is off, nothing has bounded the error.",
    Status.NOISE: "The residual came down to noise.",
    Status.GTOL: "The gradient norm came down to gtol.",
    Status.XTOL: "The step norm came down to xtol.",
    Status.GTOL_AND_XTOL: "The gradient and step norms came down to gtol and xtol.",
}
# From this share, an unbalanced load is worth a remark.
_LARGE_IMBALANCE = 0.05
_UNBALANCED = (
    "M is singular, and {} of the load is unbalanced: no x fits that part."
    " If that is not intended, a support or a boundary condition may be missing."
)
_MOVED = "Nothing holds the unknown{} {}, counted from 0."
MOST_NAMED = 5
_LARGEST_OF = (
    "step_norm",
    "residual_norm",
    "error_estimate",
    "inner_error",
    "inner_tolerance",
    "inner_iterations",
    "floored",
)


def unbalanced_remark(message: str) -> str:
    patterns = _UNBALANCED.format(r"\d+%"), _MOVED.format("s?", r"[\d, .]+")
    return " ".join(found[0] for pattern in patterns if (found := re.search(pattern, message)))


def is_unbalanced(part: Solved) -> bool:
    return part.singular and bool(part.imbalance.max() >= _LARGE_IMBALANCE)


def first_few(unknowns: ndarray) -> str:
    return ", ".join(map(str, unknowns[:MOST_NAMED])) + ", ..." * (unknowns.size > MOST_NAMED)


def moved_remark(unknowns: ndarray) -> str:
    return _MOVED.format("s" * (unknowns.size > 1), first_few(unknowns)) if unknowns.size else ""


def gathered(x: ndarray, parts: Sequence[Solved], inner: str) -> Result:
    """The result for `x`, a vector or a block, whose columns `parts` describe in order."""

    def per_column(name: str) -> float | ndarray:
        values = np.concatenate([np.zeros(0), *(getattr(part, name) for part in parts)])
        return float(values[0]) if x.ndim == 1 else values

    ends = [end for part in parts for end in part.ends]
    failures = [end for end in ends if isinstance(end, Failure)]
    if failures:
        status, message = failures[0].status, failures[0].message
        if len(ends) > 1:
            message += f" This concerns {len(failures)} of {len(ends)} columns."
    else:
        status = next(
            (end for end in ends if isinstance(end, Status) and end is not Status.CONVERGED), Status.CONVERGED
        )
        message = _MESSAGES[status]
    unbalanced = max((float(part.imbalance.max()) for part in parts if part.singular), default=0.0)
    if unbalanced >= _LARGE_IMBALANCE:
        message += " " + _UNBALANCED.format(f"{unbalanced:.0%}")
    message += next((f" {words}" for part in parts if (words := part.warning or part.remark)), "")
    longest = max(parts, key=lambda part: len(part.history), default=None)
    return Result(
        x=x,
        converged=not failures,
        status=status,
        message=message,
        error_estimate=per_column("estimate"),
        residual_norm=per_column("residual_norm"),
        imbalance=per_column("imbalance"),
        outer_iterations=len(longest.history) if longest else 0,
        inner_iterations=max(
            (sum(record.inner_iterations for record in part.history) for part in parts), default=0
        ),
        inner=longest.inner if longest else "cg" if inner == "auto" else inner,
        method=longest.method if longest else "",
        nullity=next((part.nullity for part in parts if part.nullity is not None), None),
        history=tuple(
            _merged([record for record in records if record])
            for records in zip_longest(*(part.history for part in parts))
        ),
    )


def _merged(records: list[Record]) -> Record:
    if len(records) == 1:
        return records[0]
    slowest = max(records, key=lambda record: record.inner_iterations)
    return replace(
        slowest, **{name: max(getattr(record, name) for record in records) for name in _LARGEST_OF}
    )
