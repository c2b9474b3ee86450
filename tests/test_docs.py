"""The README and the manual: their code runs, their lists are whole, and their figures agree."""

import dataclasses
import re
import runpy
import shutil
import sys
import textwrap
from pathlib import Path

import pytest
from matplotlib.image import imread

import proxinv_sparse as px
from benchmarks import headlines, pages
from benchmarks.measure import table
from proxinv_sparse import autodiff, fem
from proxinv_sparse._inputs.vocabulary import Options

ROOT = Path(__file__).resolve().parents[1]
OPENING = "```python"
BLOCK = re.compile(rf"^ *{OPENING} *\n(.*?)^ *``` *$", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if OPENING in page.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_every_block_runs(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    blocks = list(BLOCK.finditer(text))
    assert len(blocks) == text.count(OPENING), "a malformed fence would keep a block from running"
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in blocks:
        # Padding makes a traceback point at the line of the page.
        source = "\n" * text.count("\n", 0, block.start(1)) + textwrap.dedent(block[1])
        exec(compile(source, page, "exec"), namespace)


def manual(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def absent(names, text):
    code = " ".join(re.findall(r"`([^`\n]+)`", text))
    return set(names) - set(re.findall(r"\w+", code))


# The solver classes are left out of `__all__`, since a star import would need their packages.
PUBLIC = {*px.__all__, *autodiff.__all__, *fem.__all__, "FiPySolver"}


def test_the_interface_lists_all_that_is_public():
    fields = [field.name for kind in (px.Result, px.Step, px.Saved) for field in dataclasses.fields(kind)]
    methods = {name for name in vars(px.PseudoInverse) if not name.startswith("_")}
    methods -= {"dtype", *dir(px.PseudoInverse.__base__)}
    assert not absent([*PUBLIC, *Options.__annotations__, *fields, *methods], manual("interface.md"))
    assert not absent(px.Status.__members__, manual("accuracy.md"))


def test_the_reference_has_every_name_and_option():
    assert set(re.findall(r"\.\. auto\w+:: (\w+)", manual("api.rst"))) == PUBLIC - {"__version__"}
    assert set(Options.__annotations__) <= set(re.findall(r"\w+", px.lstsq.__doc__))


def test_the_readme_links_every_page():
    linked = re.findall(r"\(docs/([\w-]+\.md)\)", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert {*linked, "index.md"} == {page.name for page in ROOT.glob("docs/*.md")}


def test_the_readmes_picture(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["floating_plate.py", str(tmp_path / "picture.png")])
    found = runpy.run_path(str(ROOT / "docs/examples/floating_plate.py"), run_name="__main__")
    assert found["results"][-1].nullity == 3 and found["estimates"][-1] <= 1e-8
    assert all(error <= bound for error, bound in zip(found["errors"], found["estimates"], strict=True))
    assert imread(tmp_path / "picture.png").std() > 0.1


def test_the_demo(capsys):
    found = runpy.run_path(str(ROOT / "docs/examples/demo.py"), run_name="__main__")
    assert found["result"].converged and found["block"].converged and "multigrid" in capsys.readouterr().out
    assert all(step.inner_error <= step.inner_tolerance for step in found["steps"])
    assert found["error_of"](found["steps"][-1].x, found["exact"]) < 1e-6


def test_the_headlines_are_those_of_the_tables():
    assert pages.read("headlines") == headlines.headlines(), "run python -m benchmarks.headlines"


def test_headlines_name_the_fastest_peer_and_keep_the_losses():
    rows = [
        ["Won", "10", "1 s (amg)", "9 s (lean)", "4 s", "0.25"],
        ["Between", "20", "2 s", "2 s (lean)", "–", "1.00"],
        ["Lost", "30", "1.5 s", "500 ms (lean)", "2 s", "3.00"],
        ["Failed", "40", "**timed out** at 9 s", "–", "7 s", "–"],
        ["Unopposed", "50", "1 ms", "–", "none within 9 s", "–"],
    ]
    (parsed,) = pages.tables(table(["Problem", "Unknowns", "Ours", "Best PyAMG", "`cg`", "Ratio"], rows))
    assert [race.cells("{Problem}") for race in headlines.best_and_worst(headlines.races(parsed))] == [
        ["Won", "10", "1 s", "`cg`", "4 s", "0.25"],
        ["Lost", "30", "1.5 s", "PyAMG", "500 ms", "3.0"],
        ["Failed", "40", "**timed out** at 9 s", "`cg`", "7 s", "–"],
    ]


def test_figures_replace_only_their_own_part(tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "ROOT", tmp_path)
    page, layout = (
        tmp_path / "README.md",
        "a\n<!-- one -->\n{}<!-- end -->\nb\n<!-- two -->\nc\n<!-- end -->\n",
    )
    page.write_text(layout.format(""))
    for text in "first", r"\1 second":
        pages.write("one", text)
        assert page.read_text() == layout.format(f"{text}\n")
    with pytest.raises(LookupError, match="three"):
        pages.write("three", "lost")
