"""Run the benchmarks and rewrite the figures in docs/performance.md. Run nothing else meanwhile."""

import argparse
import os
import platform
import re
import tempfile
from dataclasses import dataclass
from importlib import import_module, metadata
from pathlib import Path

from .measure import ROOT

PAGE = ROOT / "docs" / "performance.md"
SECTIONS = [
    "one_load",
    "many_columns",
    "applications",
    "millions",
    "factors",
    "estimates",
    "matrices",
    "matrix_free",
    "growth",
    "bandwidth",
    "start_up",
    "updates",
    "scale",
    "least_squares",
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


def rewrite(section, text):
    """Replace what stands between a section's two marks."""
    before, opening, rest = PAGE.read_text(encoding="utf-8").partition(f"<!-- {section} -->\n")
    after = rest[rest.index("<!-- end -->") :]
    draft = PAGE.with_suffix(".draft")
    draft.write_text(f"{before}{opening}{text}\n{after}", encoding="utf-8")
    draft.replace(PAGE)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS, help="the sections to run")
    parser.add_argument("--matrices", type=Path, help="a folder of .mtx files; without it that table is kept")
    parser.add_argument("--quick", action="store_true", help="small problems, printed and not written")
    options = parser.parse_args()
    if options.matrices and not any(options.matrices.glob("*.mtx*")):
        parser.error(f"{options.matrices} holds no .mtx files")
    with tempfile.TemporaryDirectory() as scratch:
        for section in options.only:
            writes = not options.quick and (options.matrices or section != "matrices")
            plan = Plan(options.quick, options.matrices, PAGE.parent if writes else Path(scratch))
            text = import_module(f"benchmarks.{section}").run(plan)
            print(f"\n## {section}\n\n{text}", flush=True)
            if writes:
                rewrite(section, text)
                rewrite("machine", machine())


if __name__ == "__main__":
    main()
