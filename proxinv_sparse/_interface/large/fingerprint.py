"""What identifies the content of a store.

Stores outlive releases, so all of this is fixed by format version 1 (docs/large-inverses.md). It must not
depend on the solver's units, on NumPy's random streams, or on options that only affect the route.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from ..._algebra import blocks
from ..._inputs.matrices import Scaled, is_operator
from ..._inputs.vocabulary import Settings
from ..._io.store import Fingerprint
from ..._proximal.criteria import Armijo, Luque
from ..problem import Problem
from ..view import View
from .entries import stops_early

_PROBES = 2
_SCHEDULE_SAMPLES = 32
# Another machine or library may round an operator's products differently, by about this many roundings.
_ROUNDINGS = 256


def fingerprint(P: View, picked: ndarray, diagonal: bool) -> Fingerprint:
    problem, orientation = P.problem, P.orientation
    operator, conjugate = problem.scaled.operator, orientation.conjugate and P.column_dtype.kind == "c"
    has_entries = operator.entries is not None
    takes_all = np.array_equal(picked, np.arange(min(P.shape) if diagonal else P.shape[1]))
    fields = {
        "matrix_shape": [int(size) for size in problem.shape],
        "matrix": _of_entries(problem) if has_entries else "operator",
        "inverse_of": [["M", "conjugate"], ["adjoint", "transpose"]][orientation.adjoint][conjugate],
        "options": (options := _options(P.settings)),
        "diagonal": diagonal,
        "columns": "all" if takes_all else _digest(picked),
    }
    columns = None if takes_all else picked
    parts = (part for part in (problem.scaled, problem.penalty) if part is not None)
    if not (probed := [part for part in parts if part.operator.entries is None]):
        return Fingerprint(fields, columns)
    probes = [_probe(part, problem.dtype) for part in probed]
    if len(probes) > 1:  # they are compared as one array, so the penalty's is brought to the size of M's
        shift = int(np.frexp(abs(probes[0]).max())[1] - np.frexp(abs(probes[1]).max())[1])
        probes[1], options["penalty"] = blocks.times_power_of_two(probes[1], shift), f"operator {shift}"
    rounding = max(part.operator.rounding / part.operator.norm for part in probed)
    return Fingerprint(fields, columns, np.vstack(probes), _ROUNDINGS * rounding)


def _digest(*arrays: ndarray) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        kind = {"f": "<f8", "c": "<c16"}.get(array.dtype.kind, "<i8")
        # Adding zero turns -0.0 into 0.0.
        digest.update(np.ascontiguousarray(array + 0, kind).ravel().view(np.uint8).data)
    return digest.hexdigest()


def _of_sparse(csr: sp.csr_array) -> str:
    return _digest(np.array(csr.shape), csr.indptr, csr.indices, csr.data)


def _of_entries(problem: Problem) -> str:
    return _of_sparse(sp.csr_array(problem.shape) if problem.scaled.is_zero else problem.matrix)


def _probe(scaled: Scaled, dtype: np.dtype) -> ndarray:
    """An operator times fixed vectors that look random."""
    size = scaled.operator.shape[1]
    words = np.frombuffer(hashlib.shake_128(b"proxinv").digest(4 * _PROBES * size), "<i4")
    vectors = (words / 2.0**31).reshape(size, _PROBES).astype(dtype)
    return scaled.sign * blocks.times_power_of_two(scaled.operator.apply(vectors), scaled.exponent)


def _options(settings: Settings) -> dict[str, Any]:
    """Those that change the answer. Budgets are left out, so that a larger one can finish a store."""
    names = ["rtol", "rcond", "mass", "x0", "noise", "gtol", "xtol", "weights", "penalty"]
    names += ["constraints", "targets"]
    if settings.damp:
        names.append("damp")
    if settings.atol:
        names.append("atol")
    if not settings.verify:
        names.append("verify")
    if stops_early(settings):
        names += ["mu", "criterion", "inner", "structure", "preconditioner"]
    values = {name: getattr(settings, name) for name in names}
    return {name: _described(value) for name, value in values.items() if value is not None}


def _described(value: Any) -> Any:
    if isinstance(value, Luque):
        return {"eps": _described(value.eps), "r": value.r}
    if isinstance(value, Armijo):
        return {"delta": value.delta}
    if isinstance(value, ndarray):
        return _digest(np.array(value.shape), value)
    if sp.issparse(value):
        return _of_sparse(value)
    if is_operator(value):
        return "operator"
    return _sampled(value) if callable(value) else value


def _sampled(schedule: Callable[[int], float]) -> list[str]:
    """The first values, rounded because powers differ in their last bits between machines."""
    return [f"{schedule(k):.9e}" for k in range(_SCHEDULE_SAMPLES)]
