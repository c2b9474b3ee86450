"""Refusals that come before a large allocation."""

from .._runtime.memory import available_memory
from .errors import FileFormatError

_ALWAYS_ALLOWED_EXPANSION = 256 * 2**20
_ALLOWED_EXPANSION_RATIO = 100


def require_memory(size: int, what: str, line: int | None = None) -> None:
    """Refuse `what` if its `size` in bytes is more than the memory that is available now."""
    if size < 2**20:
        return
    available = available_memory()
    if size > available:
        raise FileFormatError(
            f"{what} needs about {_readable(size)} of memory, and only {_readable(available)} is available",
            line,
        )


def require_sparse_memory(shape: tuple[int, ...], entries: int, line: int | None = None) -> None:
    """Allow for triplets and compressed rows side by side, and a vector along each dimension."""
    size = 16 * sum(shape) + 48 * entries
    require_memory(size, f"a {' x '.join(map(str, shape))} matrix with {entries} entries", line)


class ExpansionBudget:
    """Counts what one file's compressed parts expand to, all together."""

    def __init__(self, file_size: int, max_bytes: int | None) -> None:
        default = max(_ALWAYS_ALLOWED_EXPANSION, _ALLOWED_EXPANSION_RATIO * file_size)
        self._limit = default if max_bytes is None else max_bytes
        self._spent = 0

    def spend(self, size: int) -> None:
        self._spent += size
        if self._spent > self._limit:
            raise FileFormatError(
                f"the compressed data expands past the limit of {_readable(self._limit)}. "
                "If that is expected, pass a larger max_bytes or store the data uncompressed"
            )
        require_memory(self._spent, "the expanded file")


def _readable(size: int) -> str:
    for unit, scale in (("GiB", 2**30), ("MiB", 2**20), ("KiB", 2**10)):
        if size >= scale:
            return f"{size / scale:.4g} {unit}"
    return f"{size} bytes"
