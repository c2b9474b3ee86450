"""Choosing one array from a file that holds several by name."""

from collections.abc import Callable
from dataclasses import dataclass

from .assembly import Table
from .errors import FileFormatError, quoted

#: For the one array of a file that has no names.
UNNAMED = ""


@dataclass(frozen=True)
class Variable:
    """A numeric array that is decoded only if it is chosen."""

    shape: tuple[int, ...]
    load: Callable[[], Table]

    @property
    def long_axes(self) -> int:
        """0 for a scalar or an empty array, 1 for a vector either way up, 2 for a matrix."""
        return 0 if 0 in self.shape else sum(length > 1 for length in self.shape)


def choose_matrix(variables: dict[str, Variable]) -> str:
    """The only one that could be meant."""
    candidates = _with_long_axes(variables, 2) or _with_long_axes(variables, 1) or list(variables)
    return _only(variables, candidates, "matrix")


def choose_rhs(variables: dict[str, Variable]) -> str:
    """As `choose_matrix`, but a matrix gives way to a vector that has one entry for each of its rows."""
    matrices, vectors = _with_long_axes(variables, 2), _with_long_axes(variables, 1)
    lengths = {max(variables[name].shape) for name in vectors}
    candidates = vectors + [name for name in matrices if variables[name].shape[0] not in lengths]
    return _only(variables, candidates or list(variables), "right-hand side")


def choose_companion(variables: dict[str, Variable], matrix: str) -> str | None:
    """The vector that has one entry for each row of `matrix`, if there is just one."""
    fitting = [
        name
        for name in _with_long_axes(variables, 1)
        if name != matrix and (max(variables[name].shape),) == variables[matrix].shape[:1]
    ]
    return fitting[0] if len(fitting) == 1 else None


def _with_long_axes(variables: dict[str, Variable], count: int) -> list[str]:
    return [name for name, variable in variables.items() if variable.long_axes == count]


def require_variable(variables: dict[str, Variable] | None, name: str) -> None:
    if variables is None or UNNAMED in variables:
        raise FileFormatError(
            f"variable={name!r} was given, but this is not a .mat or .npz file, nor PETSc's"
        )
    if name not in variables:
        held = _listing(variables, list(variables)) or "none"
        raise FileFormatError(f"there is no numeric array named {name!r}. The file holds {held}")


def _only(variables: dict[str, Variable], candidates: list[str], role: str) -> str:
    if not candidates:
        raise FileFormatError("the file holds no numeric array")
    if len(candidates) > 1:
        raise FileFormatError(
            f"the {role} could be any of {_listing(variables, candidates)}. Name one with variable="
        )
    return candidates[0]


def _listing(variables: dict[str, Variable], names: list[str]) -> str:
    described = [f"{quoted(name)} {variables[name].shape}" for name in names[:12]]
    return ", ".join(described) + (f" and {len(names) - 12} more" if len(names) > 12 else "")
