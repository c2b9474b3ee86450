"""What the caller said about a file, and what had to be guessed about it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, get_args

from .assembly import Symmetry
from .numerals import DecimalMark

Layout = Literal["dense", "triplets", "indexed"]


@dataclass(frozen=True)
class Reading:
    path: Path
    variable: str | None = None
    layout: Layout | None = None
    symmetry: Symmetry | None = None
    header: bool | None = None
    decimal: DecimalMark | None = None
    max_bytes: int | None = None
    #: Each says what was taken and how to override it, and becomes a warning if the file is read.
    guesses: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        kinds = {
            "layout": Layout,
            "symmetry": Symmetry,
            "header": Literal[True, False],
            "decimal": DecimalMark,
        }
        for name, kind in kinds.items():
            if (value := getattr(self, name)) not in (None, *get_args(kind)):
                *others, last = map(repr, get_args(kind))
                raise ValueError(f"{name} must be {', '.join(others)} or {last}, not {value!r}")
        if self.max_bytes is not None and not self.max_bytes > 0:
            raise ValueError(f"max_bytes must be positive, not {self.max_bytes!r}")
