"""Put the library's complaints in the words of the command line."""

import re

from .._io.errors import FileFormatError
from .flags import PER_INPUT, READING_OPTIONS, SOLVER_OPTIONS

#: What bad input, a missing extra or a full machine raises.
EXPECTED = (ValueError, TypeError, OSError, ImportError, MemoryError)

_NAMES = "|".join((*SOLVER_OPTIONS, *READING_OPTIONS))
# A name that is no part of a word, a path or a quotation. It has a value, or else it must stand alone, for
# many options are plain words too: "raise noise above" names one, and "the inner iteration" does not.
_OPTION = re.compile(
    rf"""(?<![\w/\\.'"-])(?P<name>{_NAMES})(?:=(?P<value>'[^']*'|[\w.+-]*\w)|(?![\w/\\'":=(-]|\.\w))"""
)
_COINED = re.compile(r".*(_.*|tol|\d)|rcond|maxiter")
_ARTICLE = re.compile(r"\b(the|an?|its|this|no|of|\d+) $", re.I)
_NO_NOUN = re.compile(r"[,.;)]|$| (or|and|to|in|inside|above|below|must|cannot|has|is|was)\b")
_ANSWERS = {"True": "yes", "False": "no"}


def with_flags(message: str, role: str = "matrix") -> str:
    """``layout='dense'`` becomes ``--layout dense``, and for the input `role` ``--layout rhs=dense``."""
    prefix = "" if role == "matrix" else f"{role.replace('_', '-')}="

    def as_flag(found: re.Match[str]) -> str:
        name, value = found["name"], found["value"]
        flag = f"--{name.replace('_', '-')}"
        if value is not None:
            value = _ANSWERS.get(value, value.strip("'"))
            value = value if re.search(r"^[\w.+-]*\w$", value) else f'"{value}"'
            return f"{flag} {prefix * (name in PER_INPUT)}{value}"
        if _COINED.fullmatch(name):
            return flag
        alone = _NO_NOUN.match(message, found.end()) and not _ARTICLE.search(message, 0, found.start())
        return flag if alone and name in SOLVER_OPTIONS else name

    message = message.replace("force=True (--force on the command line)", "--force")
    return _OPTION.sub(as_flag, message).replace("with variable=", f"with --variable {prefix}NAME")


def described(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    elif isinstance(error, MemoryError):
        text = f"out of memory: {error}".removesuffix(": ")
    elif isinstance(error, FileFormatError):  # translated where it was known which input it is about
        text = str(error)
    else:
        text = with_flags(str(error))
    return with_notes(text, error)


def with_notes(text: str, error: BaseException) -> str:
    return ". ".join([text.removesuffix("."), *getattr(error, "__notes__", ())])
