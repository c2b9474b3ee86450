"""Check options by themselves, before the matrix is looked at."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._proximal.criteria import Armijo, Luque
from . import arrays, constraints, matrices, objective
from .spelling import meant
from .vocabulary import Options, Settings, SolveOptions

Check = Callable[[str, Any], Any]

# A sparse null space with more columns than this stays sparse.
_MOST_DENSE_VECTORS = 32
# So many solves repay any set-up, and more would only overflow a price.
_MOST_SOLVES = 10**9


def checked_settings(given: Mapping[str, Any], base: Settings | None = None) -> Settings:
    """Settings from keywords. With a `base`, these are the changes for one solve."""
    for name in given:
        if name not in Options.__annotations__:
            close = meant(name, Options.__annotations__)
            raise TypeError(f"unknown option {name!r}" + (f"; did you mean {close!r}?" if close else ""))
        if base is not None and name not in SolveOptions.__annotations__:
            raise TypeError(f"{name} shapes the set-up, so give it to pinv, not to one solve")
    checked = {name: _CHECKS[name](name, value) for name, value in given.items()}
    return _consistent(Settings(**checked) if base is None else replace(base, **checked))


def updated_settings(base: Settings, changes: Mapping[str, Any]) -> Settings:
    """With new values for options that shape the set-up."""
    return _consistent(replace(base, **{name: _CHECKS[name](name, value) for name, value in changes.items()}))


def checked_dampings(given: Any) -> ndarray:
    damps = np.atleast_1d(arrays.dense("damps", given))
    if damps.ndim > 1 or damps.dtype.kind == "c" or (damps < 0).any():
        raise ValueError("damps must be a list of nonnegative numbers")
    return damps


def _consistent(settings: Settings) -> Settings:
    if settings.mass is not None and (settings.damp or settings.noise is not None):
        raise ValueError("mass cannot be combined with damp or noise")
    if settings.mass is not None and not (settings.weights is None and settings.penalty is None):
        raise ValueError("mass cannot be combined with weights or penalty")
    if settings.noise is not None and (settings.damp or settings.rcond is not None):
        raise ValueError("noise cannot be combined with damp or rcond: choose one way to regularise")
    constraints.require_meaning(settings)
    return settings


def as_given(settings: Settings) -> dict[str, Any]:
    """The keywords that would give these settings."""

    def unwrapped(value: Any) -> Any:
        if isinstance(value, Luque):
            return Luque(unwrapped(value.eps), value.r)
        return value.function if isinstance(value, _CheckedSchedule) else value

    return {name: unwrapped(value) for name, value in vars(settings).items() if value is not None}


def _number(condition: Callable[[float], bool], wanted: str) -> Check:
    def check(name: str, value: Any) -> float:
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, Real):
            raise TypeError(f"{name} must be a real number, not {type(value).__name__}")
        try:
            number = float(value)
        except OverflowError:
            raise ValueError(f"{name} is beyond the range of double precision") from None
        if not condition(number):
            raise ValueError(f"{name} must be {wanted}, not {value}")
        return number

    return check


_positive = _number(lambda value: 0 < value < math.inf, "positive and finite")
_nonnegative = _number(lambda value: 0 <= value < math.inf, "nonnegative and finite")
_fraction = _number(lambda value: 0 < value < 1, "between 0 and 1")


def _integer(least: int) -> Check:
    def check(name: str, value: Any) -> int:
        whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
        if isinstance(value, bool) or not whole:
            raise TypeError(f"{name} must be an integer, not {type(value).__name__}")
        if int(value) < least:
            raise ValueError(f"{name} must be at least {least}, not {value}")
        return int(value)

    return check


def _one_of(*choices: str) -> Check:
    def check(name: str, value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
        return value

    return check


def _optional(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


class _CheckedSchedule:
    """A function of k whose values are checked as they come."""

    def __init__(self, name: str, function: Callable[[int], float]) -> None:
        self.name, self.function = name, _function(name, function)
        self(0)

    def __call__(self, k: int) -> float:
        check = _positive if self.name == "mu" else _nonnegative  # a summable εₖ may underflow
        return check(f"{self.name}({k})", self.function(k))


def _schedule(name: str, value: Any) -> float | Callable[[int], float]:
    return _CheckedSchedule(name, value) if callable(value) else _positive(name, value)


def _criterion(name: str, value: Any) -> Luque | Armijo:
    if isinstance(value, Armijo):
        return Armijo(_fraction("criterion: Armijo's delta", value.delta))
    if not isinstance(value, Luque):
        raise TypeError(f"{name} must be Luque(...) or Armijo(...), not {value!r}")
    r = _number(lambda r: 1 < r < math.inf, "greater than 1")("criterion: Luque's r", value.r)
    return Luque(_optional(_schedule)("criterion: Luque's eps", value.eps), r)


def _damp(name: str, value: Any) -> float | str:
    if isinstance(value, str) and value != "gcv":
        raise TypeError(f"{name} must be a real number or 'gcv', not {value!r}")
    return "gcv" if isinstance(value, str) else _nonnegative(name, value)


def _noise(name: str, value: Any) -> ndarray | None:
    levels = np.atleast_1d(arrays.dense(name, value))
    if levels.ndim > 1 or levels.dtype.kind == "c" or (levels < 0).any():
        raise ValueError(f"{name} must be a nonnegative number, or one for each column of d")
    return levels if levels.any() else None


def _function(name: str, value: Any, arguments: int = 1) -> Any:
    if not callable(value):
        raise TypeError(f"{name} must be callable, not {type(value).__name__}")
    try:
        inspect.signature(value, follow_wrapped=False).bind(*[None] * arguments)
    except TypeError as error:
        wanted = "one argument" if arguments == 1 else f"{arguments} arguments"
        raise TypeError(f"{name} must be callable with {wanted}: {error}") from None
    except ValueError:  # some built-in functions have no signature
        pass
    return value


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def _matrix_or_operator(name: str, value: Any) -> Any:
    return value if matrices.is_operator(value) else arrays.compressed(name, value)


def _null_space(name: str, value: Any) -> Any:
    many = sp.issparse(value) and value.ndim == 2 and value.shape[1] > _MOST_DENSE_VECTORS
    return arrays.compressed(name, value) if many else arrays.dense(name, value)


def _mass(name: str, value: Any) -> Any:
    if matrices.is_operator(value):
        raise TypeError(f"{name} must be a sparse or dense matrix, not an operator")
    return arrays.compressed(name, value)


_CHECKS: dict[str, Check] = {
    "rtol": _fraction,
    "atol": _nonnegative,
    "verify": _flag,
    "guess": _optional(arrays.dense),
    "monitor": _optional(partial(_function, arguments=3)),
    "x0": _optional(arrays.dense),
    "noise": _optional(_noise),
    "mu": _optional(_schedule),
    "criterion": _optional(_criterion),
    "gtol": _optional(_nonnegative),
    "xtol": _optional(_nonnegative),
    "maxiter": _optional(_integer(0)),
    "max_time": _optional(_number(lambda seconds: seconds >= 0, "a nonnegative number of seconds")),
    "callback": _optional(_function),
    "threads": _optional(_integer(1)),
    "progress": _optional(_flag),
    "inner": _one_of("auto", "cg", "amg", "direct"),
    "structure": _one_of("auto", "general", "psd"),
    "preconditioner": _optional(_matrix_or_operator),
    "null_space": _optional(_null_space),
    "near_null_space": _optional(arrays.dense),
    "mass": _optional(_mass),
    "rcond": _optional(_number(lambda value: 0 <= value < 1, "at least 0 and less than 1")),
    "damp": _damp,
    "weights": _optional(objective.checked_weights),
    "penalty": _optional(objective.checked_penalty),
    "constraints": _optional(constraints.checked_constraints),
    "targets": _optional(constraints.checked_targets),
    "solves": lambda name, value: min(_integer(1)(name, value), _MOST_SOLVES),
}
