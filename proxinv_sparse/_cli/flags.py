"""The flags that commands share: the solver's options and those of the readers."""

from argparse import SUPPRESS, ArgumentParser, BooleanOptionalAction
from collections.abc import Collection
from functools import partial
from typing import Any

from . import values


def _number(metavar: str, text: str, spelling: Any = values.number) -> dict[str, Any]:
    return {"metavar": metavar, "help": text, "type": spelling}


def _file(text: str) -> dict[str, Any]:
    return {"metavar": "FILE", "help": text}


_GROUPS: dict[str, dict[str, dict[str, Any]]] = {
    "the answer": {
        "rtol": _number("R", "wanted relative error of each column, not a residual (default 1e-8)"),
        "atol": _number("A", "an absolute error of x that is also enough"),
        "verify": {
            "action": BooleanOptionalAction,
            "help": "probe for small singular values (the default), or not",
        },
        "guess": _file("a vector near the answer; it saves iterations and does not change the answer"),
        "x0": _file("the start; the answer is the solution nearest to it"),
        "mass": _file("a positive definite matrix in whose norm x is least"),
        "rcond": _number("R", "singular values below R times the largest count as zero"),
        "weights": _file("a weight for each squared residual, or a matrix W for correlated data"),
        "constraints": _file("a matrix C; x is the best among those that fit C x = e"),
        "targets": _file("that e (default zero)"),
        "damp": _number(
            "D", "add the Tikhonov term D^2 |x - x0|^2; gcv chooses D by cross-validation", values.damping
        ),
        "penalty": _file("a matrix L, or its diagonal, for the term D^2 |L (x - x0)|^2"),
        "noise": _number(
            "NORM",
            "stop at a residual of the noise's norm: a number, or a file of one per column",
            values.number_or_path,
        ),
    },
    "the route": {
        "inner": {"choices": ("auto", "cg", "amg", "direct"), "help": "how a step is taken (default auto)"},
        "structure": {
            "choices": ("auto", "general", "psd"),
            "help": "psd declares M Hermitian semidefinite; general makes no use of that",
        },
        "preconditioner": _file("a matrix near M, to build multigrid or a factor from"),
        "null_space": _file("known null vectors, as columns; they are verified and completed"),
        "near_null_space": _file("near-null vectors for multigrid, such as rigid-body modes"),
    },
    "the paper's iteration": {
        "mu": _number("MU", "a constant, or a schedule such as 1:10:100 whose last value stays", values.mu),
        "criterion": _number(
            "RULE", "the inner rule: luque[:eps=E,r=R] or armijo[:delta=D]", values.criterion
        ),
        "gtol": _number("G", "stop on the gradient norm, in place of --rtol"),
        "xtol": _number("X", "stop on the step norm, in place of --rtol"),
    },
    "budgets": {
        "maxiter": _number(
            "N",
            "most inner iterations, or most proximal steps with --mu, --criterion or --noise",
            values.whole_number,
        ),
        "max_time": _number("SECONDS", "most time to spend, reading and writing aside"),
        "threads": _number("N", "most threads to use", values.whole_number),
        "progress": {"action": BooleanOptionalAction, "help": "show a progress bar on stderr, or never"},
    },
}
SOLVER_OPTIONS = tuple(name for group in _GROUPS.values() for name in group)


def _per_input(metavar: str, text: str, choices: dict[str, Any] | None = None) -> dict[str, Any]:
    spelling = partial(values.for_input, choices)
    return {"action": "append", "type": spelling, "metavar": f"[INPUT=]{metavar}", "help": text}


def _words(*words: str) -> dict[str, str]:
    return {word: word for word in words}


_READING: dict[str, dict[str, Any]] = {
    "variable": _per_input(
        "NAME", "the array in a .mat, .npz or PETSc file: K for the matrix, or rhs=f, mass=B, ...; repeatable"
    ),
    "layout": _per_input(
        "KIND",
        "what delimited text lists: dense, triplets, or indexed rows that begin with their number",
        _words("dense", "triplets", "indexed"),
    ),
    "symmetry": _per_input(
        "KIND",
        "symmetric, hermitian or skew-symmetric mirrors one triangle; general leaves it",
        _words("general", "symmetric", "hermitian", "skew-symmetric"),
    ),
    "header": _per_input(
        "yes|no", "whether the first row of numbers is a header", {"yes": True, "no": False}
    ),
    "decimal": {
        "choices": (".", ","),
        "metavar": "MARK",
        "help": 'the decimal mark of delimited text, "." or ","',
    },
    "max_bytes": _number("SIZE", "most that a compressed file may expand to, such as 4G", values.byte_count),
}
READING_OPTIONS = tuple(_READING)
PER_INPUT = tuple(name for name, flag in _READING.items() if flag.get("action") == "append")


def add_shared_flags(parser: ArgumentParser, solver_options: Collection[str] = SOLVER_OPTIONS) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object in place of the summary")
    for title, flags in _GROUPS.items():
        _add_group(parser, title, {name: flags[name] for name in flags if name in solver_options})
    _add_group(parser, "reading files (needed only when an error or a warning asks for one)", _READING)


def _add_group(parser: ArgumentParser, title: str, flags: dict[str, dict[str, Any]]) -> None:
    group = parser.add_argument_group(title)
    for name, settings in flags.items():
        group.add_argument(f"--{name.replace('_', '-')}", **settings)
        if "_" in name:
            group.add_argument(f"--{name}", **settings).help = SUPPRESS
