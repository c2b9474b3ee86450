"""Lazy imports of optional packages."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the package {module.partition('.')[0]!r}. Install the {extra!r} extra: "
            f'in a clone of proxinv-sparse, pip install ".[{extra}]"'
        ) from error
