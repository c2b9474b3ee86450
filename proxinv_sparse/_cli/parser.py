"""The commands, their own flags and their help."""

import re
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Sequence
from typing import Any, NoReturn

from .._inputs.spelling import meant
from .._version import __version__
from . import values
from .flags import add_shared_flags

_FORMATS = "Matrix Market, Harwell-Boeing, .npz, .npy, .mat, delimited text or the export of a solver"
_EXIT_STATUS = "exit status: 0 converged, 1 not converged, 2 bad input"

_EXAMPLES = """\
  proxinv solve M.mtx d.mtx -o x.npy    the least-squares solution of least norm
  proxinv invert M.mtx -o pinv.npy      the pseudo-inverse, streamed to disk
  proxinv info M.mtx                    structure, condition and nullity
  proxinv solve --help                  the options of one command"""
_SOLVE_EXAMPLES = """\
  proxinv solve M.mtx d.mtx -o x.npy
  proxinv solve M.mtx d.csv -o x.csv --rtol 1e-12 --plot history.png
  proxinv solve system.mat --variable K --variable rhs=f -o x.mat --json
  proxinv solve M.mtx d.mtx --mu 1e4 --criterion luque:eps=0.1,r=1.5 --gtol 1e-9"""
_INVERT_EXAMPLES = """\
  proxinv invert M.mtx -o pinv.npy
  proxinv invert M.mtx -o some.npy --columns 0,5,10:20
  proxinv invert M.mtx -o diagonal.npy --diagonal
  proxinv invert M.mtx -o pinv.zarr --scheduler tcp://127.0.0.1:8786"""
_INFO_EXAMPLES = """\
  proxinv info M.mtx
  proxinv info M.mtx --rcond 1e-6 --max-time 60 --json"""

_INFO_OPTIONS = ("rcond", "inner", "structure", "preconditioner", "null_space", "near_null_space", "max_time")


class _Parser(ArgumentParser):
    def __init__(self, examples: str, **settings: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(
            allow_abbrev=False,
            formatter_class=RawDescriptionHelpFormatter,
            epilog=f"examples:\n{examples}\n\n{_EXIT_STATUS}",
            **settings,
        )

    def error(self, message: str) -> NoReturn:
        unknown = re.match(r"unrecognized arguments:.*? --?([a-zA-Z][\w-]*)", message)
        names = [flag.replace("-", "_") for flag in re.findall(r"--([\w-]+)", self.format_help())]
        if unknown and (close := meant(unknown[1].replace("-", "_"), names)):
            message += f"; did you mean --{close.replace('_', '-')}?"
        self.exit(2, f"proxinv: error: {message}\nSee '{self.prog} --help'.\n")


def parse(argv: Sequence[str]) -> Namespace:
    """Raises SystemExit after printing help, the version or a usage error."""
    top = _Parser(
        _EXAMPLES,
        prog="proxinv",
        description="The pseudo-inverse of a large sparse matrix, with an estimate of its error.",
    )
    top.add_argument("--version", action="version", version=f"proxinv {__version__}")
    commands = top.add_subparsers(title="commands", metavar="COMMAND")

    def command(name: str, usage: str, purpose: str, examples: str) -> ArgumentParser:
        parser = commands.add_parser(
            name,
            usage=f"%(prog)s {usage} [options]",
            help=purpose,
            description=f"{purpose.capitalize()}.",
            examples=examples,
        )
        parser.set_defaults(command=name)
        parser.add_argument("matrix", metavar="M", help=f"the matrix: {_FORMATS}")
        return parser

    _solve(
        command("solve", "M [D] [-o FILE]", "find the least-squares solution of least norm", _SOLVE_EXAMPLES)
    )
    _invert(
        command("invert", "M -o PATH", "write the pseudo-inverse, or part of it, to disk", _INVERT_EXAMPLES)
    )
    _info(command("info", "M", "describe a matrix and the route that a solve takes", _INFO_EXAMPLES))
    if not argv or argv[0] not in commands.choices:
        top.parse_args(argv[:1])
        top.error(f"give a command: {', '.join(commands.choices)}")
    # Through the top parser, D could not follow a flag.
    return commands.choices[argv[0]].parse_intermixed_args(argv[1:])


def _solve(parser: ArgumentParser) -> None:
    parser.add_argument(
        "rhs", metavar="D", nargs="?", help="right-hand sides, as columns (default: those in the file of M)"
    )
    parser.add_argument("-o", "--output", metavar="FILE", help="write x as .npy, .mtx, .csv or .mat")
    parser.add_argument(
        "--plot", metavar="FILE", help="draw the convergence, x and the residual as .png, .svg, .pdf, ..."
    )
    add_shared_flags(parser)


def _invert(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", metavar="PATH", required=True, help=".npy or .zarr; an unfinished one is resumed"
    )
    parser.add_argument(
        "--columns", metavar="LIST", type=values.columns, help="only these, counted from 0, such as 0,5,10:20"
    )
    parser.add_argument("--diagonal", action="store_true", help="only the diagonal")
    parser.add_argument("--force", action="store_true", help="replace whatever is at PATH")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")
    add_shared_flags(parser)


def _info(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--logdet", action="store_true", help="also sum the logarithms of the singular values that are kept"
    )
    add_shared_flags(parser, _INFO_OPTIONS)
