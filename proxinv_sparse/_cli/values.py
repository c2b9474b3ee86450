"""The spelling of option values. Their ranges are the library's to check."""

import re
from argparse import ArgumentTypeError
from dataclasses import dataclass
from typing import Any

#: The files that a command may read, as ``--variable`` names them.
INPUTS = (
    "matrix",
    "rhs",
    "x0",
    "guess",
    "noise",
    "preconditioner",
    "null_space",
    "near_null_space",
    "mass",
    "weights",
    "penalty",
    "constraints",
    "targets",
)

_CRITERIA = {"luque": ("eps", "r"), "armijo": ("delta",)}


def number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a number such as 0.5 or 1e-8") from None


def whole_number(text: str) -> int:
    value = number(text)
    if not value.is_integer():
        raise ArgumentTypeError(f"{text!r} is not a whole number")
    return int(value)


def damping(text: str) -> float | str:
    try:
        return "gcv" if text.lower() == "gcv" else float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a number such as 0.5 or 1e-8, nor gcv") from None


def number_or_path(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def byte_count(text: str) -> int:
    found = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d\d?)?) ?(?:([kmgt])i?)?b?", text.lower())
    count = 0 if found is None else int(float(found[1]) * 1024 ** " kmgt".index(found[2] or " "))
    if count < 1:
        raise ArgumentTypeError(f"{text!r} is not a size such as 500M, 4G or 1e9")
    return count


@dataclass(frozen=True)
class Schedule:
    """μ₀, μ₁, ..., of which the last stays."""

    values: tuple[float, ...]

    def __call__(self, k: int) -> float:
        return self.values[min(k, len(self.values) - 1)]


def mu(text: str) -> float | Schedule:
    # Not commas, with which 1,5 could mean one number or two.
    values = tuple(map(number, text.split(":")))
    return values[0] if len(values) == 1 else Schedule(values)


def criterion(text: str) -> tuple[str, dict[str, float]]:
    """``luque:eps=0.1,r=2`` gives the rule's name and its keywords."""
    name, _, settings = text.lower().replace(" ", "").partition(":")
    if name not in _CRITERIA:
        raise ArgumentTypeError(
            f"{text!r} is not a rule such as luque, luque:eps=0.1,r=1.5 or armijo:delta=0.5"
        )
    keywords = {}
    for setting in filter(None, settings.split(",")):
        key, equals, value = setting.partition("=")
        if key not in _CRITERIA[name] or not equals:
            known = " and ".join(f"{key}=NUMBER" for key in _CRITERIA[name])
            raise ArgumentTypeError(f"{name} takes {known}, not {setting!r}")
        keywords[key] = number(value)
    return name, keywords


def for_input(choices: dict[str, Any] | None, text: str) -> tuple[str | None, Any]:
    """``rhs=f`` gives the input and its value. A bare value is for no input in particular."""
    role, equals, value = text.partition("=")
    role, value = (role.replace("-", "_"), value) if equals else ("matrix", text)
    if role not in INPUTS or not value:
        roles = ", ".join(INPUTS).replace("_", "-")
        raise ArgumentTypeError(f"{text!r} is not VALUE or INPUT=VALUE, where INPUT is one of {roles}")
    if choices is not None and value not in choices:
        raise ArgumentTypeError(f"invalid choice: {value!r} (choose from {', '.join(choices)})")
    return role if equals else None, value if choices is None else choices[value]


def columns(text: str) -> list[int | slice]:
    """``0,5,10:20`` gives indices and slices, as in Python."""
    try:
        return [_index_or_slice(part) for part in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a list of indices and slices such as 0,5,10:20") from None


def _index_or_slice(text: str) -> int | slice:
    if ":" not in text:
        return int(text)
    bounds = [int(bound) if bound.strip() else None for bound in text.split(":")]
    if len(bounds) > 3 or bounds[2:] == [0]:
        raise ValueError(text)
    return slice(*bounds)
