"""From parsed arguments to the library's: read the files and gather the options."""

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import scipy.sparse as sp
from numpy import ndarray

from .._inputs.options import checked_settings
from .._io.errors import FileFormatError, FileFormatWarning
from .._io.read import read_matrix, read_rhs, read_system
from .._proximal.criteria import Armijo, Luque
from .errors import with_flags
from .flags import PER_INPUT, SOLVER_OPTIONS
from .process import write
from .values import INPUTS, Schedule

T = TypeVar("T")

_MATRICES = ("matrix", "preconditioner", "mass", "penalty", "constraints", "weights")


class Inputs:
    def __init__(self, arguments: Namespace) -> None:
        """Refuses at once what can be refused without reading a large file."""
        given = {name: value for name, value in vars(arguments).items() if value is not None}
        self._arguments = arguments
        #: For each flag of the readers, its value by input.
        self._said = {name: _by_input(name, given.get(name, ())) for name in PER_INPUT}
        self.warnings: list[str] = []  #: of the files read so far
        self._paths: dict[str, str] = {
            role: given[role] for role in INPUTS if isinstance(given.get(role), str)
        }
        if arguments.command == "solve" and "rhs" in self._said["variable"]:
            self._paths.setdefault("rhs", arguments.matrix)
        for name in PER_INPUT:
            for role, _ in given.get(name, ()):
                if role is not None and role not in self._paths:
                    raise ValueError(f"--{name} is given for {_spelled(role)}, but no such file is given")
        for role in self._said["symmetry"].keys() - _MATRICES:
            raise ValueError(f"--symmetry is for matrices, and {_spelled(role)} holds vectors")
        for path in self._paths.values():
            os.stat(path)
        self._plain = {name: given[name] for name in SOLVER_OPTIONS if name in given.keys() - self._paths}
        if "criterion" in self._plain:
            rule, keywords = self._plain["criterion"]
            self._plain["criterion"] = {"luque": Luque, "armijo": Armijo}[rule](**keywords)
        checked_settings(self._plain)
        if isinstance(schedule := self._plain.get("mu"), Schedule):
            for value in schedule.values:
                checked_settings({"mu": value})

    def protect_from(self, output: str) -> None:
        """Refuse an output that would replace an input. A start may give way to its own improvement."""
        for role, path in self._paths.items():
            if role != "x0" and os.path.exists(output) and os.path.samefile(output, path):
                raise ValueError(f"{output}: the output would replace an input. Choose another name")

    def matrix(self) -> sp.csr_array:
        return self._read(read_matrix, "matrix")

    def system(self) -> tuple[sp.csr_array, ndarray]:
        if "rhs" in self._paths:
            matrix, rhs = self.matrix(), self._read(read_rhs, "rhs")
        else:
            matrix, embedded = self._read(read_system, "matrix")
            if embedded is None:
                raise ValueError(
                    f"{self._paths['matrix']}: found no right-hand side beside the matrix. Give a file of "
                    "them after it or, in a .mat or .npz file, name one with --variable rhs=NAME"
                )
            rhs = embedded
        if len(rhs) != matrix.shape[0]:
            turned = ". Right-hand sides are columns" if rhs.shape[1:] == matrix.shape[:1] else ""
            raise ValueError(
                f"the right-hand side in {self.rhs_path} has shape {rhs.shape}, "
                f"but the matrix in {self._paths['matrix']} has {matrix.shape[0]} rows{turned}"
            )
        return matrix, rhs

    @property
    def rhs_path(self) -> str:
        return self._paths.get("rhs", self._paths["matrix"])

    def options(self) -> dict[str, Any]:
        readers = dict.fromkeys(_MATRICES, read_matrix) | {"weights": _read_weights}
        options = self._plain | {
            name: self._read(readers.get(name, read_rhs), name)
            for name in SOLVER_OPTIONS
            if name in self._paths
        }
        for name in options.keys() & {"penalty", "constraints"}:
            if options[name].shape[1] == 1 < options[name].shape[0]:
                options[name] = sp.csr_array(options[name]).toarray()[:, 0]
        return options

    def _read(self, reader: Callable[..., T], role: str) -> T:
        arguments = self._arguments
        keywords = {"decimal": arguments.decimal, "max_bytes": arguments.max_bytes}
        keywords |= {name: said[role] for name, said in self._said.items() if role in said}
        if reader in (read_rhs, _read_weights):
            keywords["matrix"] = self._paths["matrix"]
        path = self._paths[role]
        try:
            with warnings.catch_warnings(record=True, action="always", category=FileFormatWarning) as caught:
                content = reader(path, **keywords)
        except FileFormatError as error:
            error.cause = with_flags(error.cause, role)
            raise
        for warning in caught:
            self.warnings.append(
                f"{path}: {with_flags(str(warning.message).removeprefix(f'{path}: '), role)}"
            )
            write(sys.stderr, f"proxinv: warning: {self.warnings[-1]}\n")
        return content


def _read_weights(path: str, matrix: str, symmetry: Any = None, **keywords: Any) -> sp.csr_array | ndarray:
    """A square matrix, which stays sparse, or else a vector."""
    is_square = False
    with suppress(FileFormatError), warnings.catch_warnings(record=True, action="always") as caught:
        weights = read_matrix(path, symmetry=symmetry, **keywords)
        is_square = weights.shape[0] == weights.shape[1] > 1
    if not is_square:
        return read_rhs(path, matrix=matrix, **keywords)
    for warning in caught:
        warnings.warn(warning.message, stacklevel=1)
    return weights


def _by_input(flag: str, given: Sequence[tuple[str | None, Any]]) -> dict[str, Any]:
    """A bare value is for every matrix, except that a variable's name can be for M only."""
    roles = ("matrix",) if flag == "variable" else _MATRICES
    bare = {role: value for named, value in given if named is None for role in roles}
    return bare | {role: value for role, value in given if role is not None}


def _spelled(role: str) -> str:
    return role.replace("_", "-")
