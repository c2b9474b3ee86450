"""Run the benchmarks and rewrite the figures in the manual and the README. Run nothing else meanwhile."""

import argparse
import os
import platform
import re
import tempfile
from dataclasses import dataclass
from importlib import import_module, metadata
from pathlib import Path

from . import pages
from .headlines import headlines
from .measure import ROOT

SECTIONS = [
    "answers",
    "one_load",
    "many_columns",
    "repeated",
    "applications",
    "millions",
    "factors",
    "estimates",
    "matrices",
    "matrix_free",
    "operator_columns",
    "growth",
    "bandwidth",
    "start_up",
    "updates",
    "loops",
    "scale",
    "least_squares",
    "adjustments",
    "reading",
]


@dataclass(frozen=True)
class Plan:
    quick: bool
    matrices: Path | None
    pictures: Path


def machine():
    described = Path("/proc/cpuinfo")
    models = re.findall(r"model name\s*: (.*)", described.read_text()) if described.exists() else []
    versions = (f"{name} {metadata.version(name)}" for name in ("NumPy", "SciPy", "PyAMG", "Numba"))
    processor = models[0] if models else platform.machine()
    software = ", ".join([f"Python {platform.python_version()}", *versions])
    return f"{processor}, {os.cpu_count()} cores in use; {software}."


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS, help="the sections to run")
    parser.add_argument("--matrices", type=Path, help="a tree of .mtx files; without it that table is kept")
    parser.add_argument("--quick", action="store_true", help="small problems, printed and not written")
    options = parser.parse_args()
    if options.matrices and not any(options.matrices.rglob("*.mtx*")):
        parser.error(f"{options.matrices} holds no .mtx files")
    fresh = {}
    with tempfile.TemporaryDirectory() as scratch:
        for section in options.only:
            writes = not options.quick and (options.matrices or section != "matrices")
            plan = Plan(options.quick, options.matrices, ROOT / "docs" if writes else Path(scratch))
            text = fresh[section] = import_module(f"benchmarks.{section}").run(plan)
            print(f"\n## {section}\n\n{text}", flush=True)
            if writes:
                pages.write(section, text)
                pages.write("machine", machine())
                pages.write("headlines", headlines())
    if options.quick:  # which shows that the tables can still be read
        print(f"\n## headlines\n\n{headlines(fresh)}")


if __name__ == "__main__":
    main()
