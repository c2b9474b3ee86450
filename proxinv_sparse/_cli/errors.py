"""Put the library's complaints in the words of the command line."""

import re

#: What bad input, a missing extra or a full machine raises.
EXPECTED = (ValueError, TypeError, OSError, ImportError, MemoryError)

_SETTING = re.compile(r"\b(layout|decimal|variable|inner|structure)='([^']*)'")
_SPELLINGS = {"larger max_bytes": "larger --max-bytes", "force=True (--force on the command line)": "--force"}


def with_flags(message: str) -> str:
    """``layout='dense'`` becomes ``--layout dense``."""
    for keyword, flag in _SPELLINGS.items():
        message = message.replace(keyword, flag)
    return _SETTING.sub(lambda found: f"--{found[1]} {_for_shell(found[2])}", message)


def _for_shell(value: str) -> str:
    return value if value.isalnum() else f'"{value}"'


def described(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    elif isinstance(error, MemoryError):
        text = f"out of memory: {error}".removesuffix(": ")
    else:
        text = with_flags(str(error))
    return with_notes(text, error)


def with_notes(text: str, error: BaseException) -> str:
    return ". ".join([text.removesuffix("."), *getattr(error, "__notes__", ())])
