"""The one error that every reader raises, and the one warning."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

WORKBOOKS_NOT_READ = "spreadsheet workbooks are not read. Save the sheet as CSV"


class FileFormatError(ValueError):
    """A file is malformed, ambiguous, too large, or in a form that is not read.

    `path` and `cause` say where and why. `line` counts from 1, and is None where no one line is to blame.
    """

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause, line)
        self.cause = cause
        self.line = line
        self.path = ""  # parsers see only bytes; the entry points fill this in

    def __str__(self) -> str:
        place = self.path if self.line is None else f"{self.path}, line {self.line}"
        return f"{place}: {self.cause}"

    def __reduce__(self) -> tuple[type, tuple[str]]:
        """A pickle names only what is public."""
        return ValueError, (str(self),)


class FileFormatWarning(UserWarning):
    """A file could mean two things. The message says which was taken, and how to ask for the other."""

    __module__ = "proxinv_sparse"


@contextmanager
def blaming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except FileFormatError as error:
        error.path = error.path or os.fspath(path)
        raise


def quoted(text: str | bytes) -> str:
    """A piece of a file, made short and safe to print."""
    if isinstance(text, bytes):
        text = text.decode(errors="replace")
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


@contextmanager
def blaming_damage(what: str) -> Iterator[None]:
    """Wrap a library's decoder, which may answer damaged input with almost any exception."""
    try:
        yield
    except FileFormatError:
        raise
    except Exception as error:
        raise FileFormatError(f"the {what} is damaged or cut short ({error})") from error
