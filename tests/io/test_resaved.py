"""The sample files in data/, saved again as editors, Windows and spreadsheets would."""

import bz2
import gzip
import re
from pathlib import Path

import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from proxinv_sparse._io.read import read_matrix, read_rhs

DATA = Path(__file__).resolve().parents[2] / "data"


def in_numbers(change):
    """Apply a change to the size line and the entries, leaving banner and comments alone."""
    return lambda text: "".join(line if line[0] == "%" else change(line) for line in text.splitlines(True))


def with_remark(text):
    return text.replace("\n", "\n% Maréchal, 20 °C\n", 1)


TEXT_VARIANTS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "code page": lambda text: with_remark(text).encode("cp1252", "replace"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "upper case": str.upper,
    "lower case": str.lower,
    "blank lines": lambda text: "\n" + text.replace("\n", "\n\n"),
    "trailing space and no final newline": lambda text: text.replace("\n", " \n")[:-1],
    "title": lambda text: "Results of 3 May\n" + text,
    "gzip": lambda text: gzip.compress(text.encode(), 1),
    "bzip2": lambda text: bz2.compress(text.encode(), 1),
    "tabs": in_numbers(lambda line: line.replace(" ", "\t")),
    "Fortran exponents": in_numbers(lambda line: re.sub("[eE]", "D", line)),
    "leading plus": in_numbers(lambda line: re.sub(r"(^| )(?=\d)", r"\1+", line)),
    "decimal commas": in_numbers(lambda line: line.replace(".", ",")),
    "semicolons and empty rows": in_numbers(lambda line: line.replace(".", ",").replace(" ", ";") + ";;\n"),
}


@pytest.mark.parametrize("name", ["neumann", "elastic_body", "gradient"])
@pytest.mark.parametrize("variant", TEXT_VARIANTS)
def test_matrices(saved, name, variant):
    original = DATA / f"{name}.mtx"
    resaved = saved(TEXT_VARIANTS[variant](original.read_text(encoding="utf-8")))
    assert (read_matrix(resaved) != sp.csr_array(scipy.io.mmread(original))).nnz == 0


@pytest.mark.parametrize("name", ["neumann_load", "elastic_body_load", "gradient_data"])
@pytest.mark.parametrize("variant", TEXT_VARIANTS)
def test_right_hand_sides_as_matrix_market_and_as_a_table(saved, name, variant):
    original = DATA / f"{name}.mtx"
    expected = sp.coo_array(scipy.io.mmread(original)).toarray()
    table = "%load\n" + "".join(" ".join(map(repr, row)) + "\n" for row in expected.tolist())
    for text in (original.read_text(encoding="utf-8"), table):
        assert_array_equal(read_rhs(saved(TEXT_VARIANTS[variant](text))), expected.squeeze())
