"""Rules of docs/architecture.md that the import linter cannot see."""

import ast
from pathlib import Path

import pytest

import proxinv_sparse as px

PACKAGE = Path(px.__file__).parent
# The tracer draws imaginary components, which belong to no vector.
KRYLOV_CODE = [path for path in sorted(PACKAGE.glob("_krylov/*.py")) if path.name != "null_tracer.py"] + [
    PACKAGE / f"{name}.py" for name in ("_proximal/loop", "_proximal/run", "_rank/probe", "_rank/ritz")
]
SUMS_AND_DRAWS = ("dots", "norms", "norm", "peaks", "add_multiples", "scale_and_add", "random_block")
PAST_THE_SPACE = {
    *(f"blocks.{name}" for name in SUMS_AND_DRAWS),
    *("numpy.random", "numpy.dot", "numpy.vdot", "numpy.vecdot", "numpy.inner", "_kernels.columns"),
}


def uses_past_the_space(source):
    nodes, imported = list(ast.walk(ast.parse(source))), {}
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            module = getattr(node, "module", None) or ""
            imported |= {alias.asname or alias.name: f"{module}.{alias.name}" for alias in node.names}
    names = list(imported.values())
    for node in nodes:
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name) and node.value.id in imported:
            names.append(f"{imported[node.value.id]}.{node.attr}")
    return {banned for banned in PAST_THE_SPACE for name in names if f".{banned}." in f".{name}."}


@pytest.mark.parametrize("path", KRYLOV_CODE, ids=lambda path: path.relative_to(PACKAGE).as_posix())
def test_krylov_code_sums_and_draws_through_its_space(path):
    assert not uses_past_the_space(path.read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    ("source", "found"),
    [
        ("from .._algebra import blocks\nblocks.dots(X, Y)", {"blocks.dots"}),
        ("from .._algebra import blocks as b\nf = b.norm", {"blocks.norm"}),
        ("from .._algebra.blocks import EPS, random_block as draw", {"blocks.random_block"}),
        ("import numpy as np\nnp.random.default_rng(0)", {"numpy.random"}),
        ("from numpy.random import default_rng", {"numpy.random"}),
        ("from .._algebra import blocks\nblocks.take(X, space.norms(X) > 0)", set()),
    ],
)
def test_the_check_sees_each_spelling(source, found):
    assert uses_past_the_space(source) == found


def test_the_top_level_holds_only_the_public_interface():
    assert {path.stem for path in PACKAGE.glob("*.py")} == {"__init__", "__main__", "_version", "autodiff"}
    packages = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert {name for name in packages if not name.startswith("_")} == {"fem"}
    assert {name for name in dir(px) if not name.startswith("_")} - {"autodiff", "fem"} == set(px.__all__) - {
        "__version__"
    }
