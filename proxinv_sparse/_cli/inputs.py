"""From parsed arguments to the library's: read the files and gather the options."""

import os
from argparse import Namespace
from collections.abc import Callable
from typing import Any, TypeVar

import scipy.sparse as sp
from numpy import ndarray

from .._inputs.options import checked_settings
from .._io.errors import FileFormatError
from .._io.read import read_matrix, read_rhs, read_system
from .._proximal.criteria import Armijo, Luque
from .flags import SOLVER_OPTIONS
from .values import INPUTS, Schedule

T = TypeVar("T")

_MATRICES = ("matrix", "preconditioner", "mass")


class Inputs:
    def __init__(self, arguments: Namespace) -> None:
        """Refuses at once what can be refused without reading a large file."""
        given = {name: value for name, value in vars(arguments).items() if value is not None}
        self._arguments, self._variables = arguments, dict(given.get("variable", ()))
        self._paths: dict[str, str] = {
            role: given[role] for role in INPUTS if isinstance(given.get(role), str)
        }
        if arguments.command == "solve" and "rhs" in self._variables:
            self._paths.setdefault("rhs", arguments.matrix)
        for role in self._variables.keys() - self._paths.keys():
            raise ValueError(f"--variable names an array for {_spelled(role)}, but no such file is given")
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
        return self._plain | {
            name: self._read(read_matrix if name in _MATRICES else read_rhs, name)
            for name in SOLVER_OPTIONS
            if name in self._paths
        }

    def _read(self, reader: Callable[..., T], role: str) -> T:
        arguments = self._arguments
        keywords = {"decimal": arguments.decimal, "max_bytes": arguments.max_bytes}
        if role in _MATRICES:
            keywords["layout"] = arguments.layout
        try:
            return reader(self._paths[role], variable=self._variables.get(role), **keywords)
        except FileFormatError as error:
            prefix = "" if role == "matrix" else f"{_spelled(role)}="
            error.cause = error.cause.replace("with variable=", f"with --variable {prefix}NAME")
            raise


def _spelled(role: str) -> str:
    return role.replace("_", "-")
