"""What a command found, for people and for scripts."""

import json
import math
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Report:
    rows: dict[str, str]  #: the summary
    fields: dict[str, Any]  #: the JSON object
    shortfall: str | None = None  #: why the command did not reach its aim, if it did not

    def as_text(self) -> str:
        width = max(map(len, self.rows)) + 2
        return "".join(f"{name:{width}}{text}\n" for name, text in self.rows.items())

    def as_json(self) -> str:
        return json.dumps(_plain(self.fields), allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    """JSON has no infinity, so a number that is not finite becomes null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def dimensions(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape)) if len(shape) > 1 else counted(shape[0], "value")


def matrix_row(path: str, matrix: Any) -> str:
    field = "complex" if matrix.dtype.kind == "c" else "real"
    return f"{path}: {dimensions(matrix.shape)}, {field}, {counted(matrix.count_nonzero(), 'nonzero')}"
