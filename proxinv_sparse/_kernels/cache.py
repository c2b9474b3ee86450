"""Compiled kernels on disk. Whatever goes wrong here costs a compilation, and never an answer.

Numba's own cache notices changes to a kernel's own file only, numbers its files without a lock, and raises
when one is damaged. Here each kernel and signature has one file, named after all that its code depends on,
written at one stroke and sealed with a checksum. So there is no index, and nothing to lock.
"""

import hashlib
import inspect
import os
import pickle
import secrets
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

_PACKAGE = Path(__file__).parent
_FOLDER_PREFIX = "proxinv-kernels-"
# Several installs may share a cache folder, so an upgrade does not remove every other generation.
_GENERATIONS_KEPT = 8
# Numba's settings that change the machine code.
_SETTINGS = "OPT BOUNDSCHECK LOOP_VECTORIZE SLP_VECTORIZE ENABLE_AVX DISABLE_INTEL_SVML DEBUGINFO_DEFAULT"


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _generation() -> str | None:
    """Names the kernels' sources and the compiler. None for an install without sources."""
    with suppress(OSError):
        if sources := [hashlib.sha256(path.read_bytes()).digest() for path in sorted(_PACKAGE.rglob("*.py"))]:
            return _digest(sources, sys.version, numba.__version__, llvmlite.__version__, np.__version__)[:16]
    return None


# Taken now, since an upgrade may replace the files under a running process.
_GENERATION = _generation()


@cache
def _source_digest(path: str) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest()


@cache
def _writable_root() -> Path | None:
    """Where Numba would cache: the first of NUMBA_CACHE_DIR, the package and the user's cache folder."""
    with suppress(Exception):
        return Path(numba.njit(cache=True)(_digest).stats.cache_path)  # type: ignore[arg-type]
    return None


def _folders() -> Iterator[Path]:
    """The first may be read-only and yet filled, as in a container's image."""
    name = f"{_FOLDER_PREFIX}{_GENERATION}"
    yield Path(getattr(numba.config, "CACHE_DIR", None) or _PACKAGE / "__pycache__", name)
    if root := _writable_root():
        yield root / name


def _seal(name: str, content: bytes) -> bytes:
    return hashlib.sha256(f"{_GENERATION}/{name}".encode() + content).digest()


def _read(name: str) -> bytes | None:
    for folder in _folders():
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            seal, content = stored[:32], stored[32:]
            if seal == _seal(name, content):
                return content
    return None


def _write(name: str, content: bytes) -> None:
    for folder in _folders():
        draft = folder / f"{secrets.token_hex(8)}.tmp"
        try:
            if not folder.is_dir():
                folder.mkdir(parents=True, exist_ok=True)
                _remove_old_generations(folder.parent)
            draft.write_bytes(_seal(name, content) + content)
            os.replace(draft, folder / name)
            return
        except OSError:
            with suppress(OSError):
                draft.unlink()


def _remove_old_generations(root: Path) -> None:
    with suppress(OSError):  # another process is doing the same
        for folder in sorted(root.glob(f"{_FOLDER_PREFIX}*"), key=os.path.getmtime)[:-_GENERATIONS_KEPT]:
            shutil.rmtree(folder, ignore_errors=True)


def attach(dispatcher: Any, flags: dict[str, Any], on_miss: Callable[[], None]) -> None:
    """Give a Numba function this cache. It stays without one if Numba's private interface has changed."""
    function, identity = dispatcher.py_func, None
    with suppress(OSError):
        if _GENERATION and not function.__closure__:  # whose values would be compiled in
            options = {key: sorted(flag) if isinstance(flag, set) else flag for key, flag in flags.items()}
            place = function.__qualname__, function.__code__.co_firstlineno
            identity = _digest(_source_digest(inspect.getfile(function)), place, options)

    def name(arguments: Any, codegen: Any) -> str:
        settings = [getattr(numba.config, setting, None) for setting in _SETTINGS.split()]
        key = _digest(identity, [str(kind) for kind in arguments], codegen.magic_tuple(), settings)
        return f"{function.__name__.strip('<>')}-{key}"

    def load(arguments: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult

        if identity and (content := _read(name(arguments, context.codegen()))):
            context.refresh()
            return CompileResult._rebuild(context, *pickle.loads(content))
        return None

    def save(arguments: Any, compiled: Any) -> None:
        from numba.core.serialize import dumps

        if identity and not compiled.library.has_dynamic_globals and _generation() == _GENERATION:
            _write(name(arguments, compiled.codegen), dumps(compiled._reduce()))

    with suppress(Exception):
        from numba.core.caching import NullCache

        class Cache(NullCache):
            def load_overload(self, *given: Any, **named: Any) -> Any:
                with suppress(Exception):
                    if (compiled := load(*given, **named)) is not None:
                        return compiled
                return on_miss()

            def save_overload(self, *given: Any, **named: Any) -> None:
                with suppress(Exception):
                    save(*given, **named)

        dispatcher._cache = Cache()
