"""The ``proxinv`` command. Only the module of the command that runs may import the solver, which is slow."""

import sys
from collections.abc import Sequence
from importlib import import_module

from . import errors
from .parser import parse
from .process import interruptible, stdout_reserved, write
from .report import Report

_CONVERGED, _NOT_CONVERGED, _BAD_INPUT, _INTERNAL_ERROR, _INTERRUPTED = 0, 1, 2, 3, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    try:
        with interruptible():
            return _run(sys.argv[1:] if argv is None else argv)
    except KeyboardInterrupt as interrupt:
        return _complain(errors.with_notes("interrupted", interrupt), _INTERRUPTED)
    except errors.EXPECTED as error:
        return _complain(f"error: {errors.described(error)}", _BAD_INPUT)
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        where = "python -X dev -m proxinv_sparse shows where"
        return _complain(f"internal error: {error!r}. This is a bug; {where}", _INTERNAL_ERROR)


def _run(argv: Sequence[str]) -> int:
    try:
        arguments = parse(argv)
    except SystemExit as stop:  # help, the version or a usage error has been printed
        write(sys.stdout, "")
        return _BAD_INPUT if stop.code else _CONVERGED
    with stdout_reserved():
        report: Report = import_module(f".{arguments.command}", __name__).run(arguments)
    write(sys.stdout, report.as_json() if arguments.json else report.as_text())
    return _CONVERGED if report.shortfall is None else _complain(report.shortfall, _NOT_CONVERGED)


def _complain(message: str, status: int) -> int:
    write(sys.stderr, f"proxinv: {message}\n")
    return status
