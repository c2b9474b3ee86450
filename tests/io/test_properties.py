"""Seeded properties of every parser: a round trip is exact, and damage never causes a crash."""

import gzip
import io
from functools import partial

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from proxinv_sparse._io import matrix_market
from proxinv_sparse._io.errors import FileFormatError
from proxinv_sparse._io.read import read_matrix, read_rhs

MIRRORS = {"symmetric": np.transpose, "skew-symmetric": lambda a: -a.T, "hermitian": lambda a: a.conj().T}
TYPE_LETTERS = {"general": "R", "symmetric": "S", "skew-symmetric": "Z", "hermitian": "H"}
INSERTIONS = [
    b" ",
    b"\n",
    b"\r",
    b"\0",
    b",",
    b";",
    b'"',
    b"-",
    b".",
    b"e",
    b"D",
    b"(",
    b"\xff",
    b"0",
    b"9" * 11,
]


def random_matrix(rng):
    symmetry = str(rng.choice(list(TYPE_LETTERS)))
    rows, columns = rng.integers(2, 7, size=2)
    shape = (rows, columns if symmetry == "general" else rows)
    parts = rng.standard_normal((2, *shape)) * 10.0 ** rng.integers(-150, 150, (2, *shape))
    matrix = parts[0] + 1j * parts[1] if symmetry == "hermitian" or rng.random() < 0.3 else parts[0]
    matrix[rng.random(shape) < 0.4] = 0
    matrix[1, 0] = matrix.dtype.type(0.1 if np.isrealobj(matrix) else 0.1 + 0.2j)
    return (matrix if symmetry == "general" else matrix + MIRRORS[symmetry](matrix)), symmetry


def write_harwell_boeing(stream, matrix, symmetry):
    stored = sp.csc_array(matrix if symmetry == "general" else np.tril(matrix))
    kind = ("C" if np.iscomplexobj(matrix) else "R") + TYPE_LETTERS[symmetry] + "A"
    lines = ["Title", "0 0 0 0 1", f"{kind} {matrix.shape[0]} {matrix.shape[1]} {stored.nnz} 0"]
    lines += ["(5I2) (7I1) (3D24.16) (3D24.16)", f"F {matrix.shape[1]} 0"]
    blocks = [(stored.indptr + 1, 5, "2d"), (stored.indices + 1, 7, "1d")]
    blocks += [(values.view(float), 3, "24.16E") for values in (stored.data, matrix.ravel(order="F"))]
    for numbers, per_line, spelling in blocks:
        fields = [format(number, spelling).replace("E", "D") for number in numbers]
        lines += ["".join(fields[k : k + per_line]) for k in range(0, len(fields), per_line)]
    stream.write("\n".join(lines).encode())


def write_market(stream, matrix, symmetry, convert):
    scipy.io.mmwrite(stream, convert(matrix), symmetry=symmetry)


def write_npz(stream, matrix, symmetry, layout):
    sp.save_npz(stream, sp.coo_array(matrix).asformat(layout), compressed=layout == "csr")


def write_mat(stream, matrix, symmetry, convert, **options):
    scipy.io.savemat(stream, {"A": convert(matrix)}, **options)


def write_problem(stream, matrix, symmetry):
    scipy.io.savemat(stream, {"Problem": {"name": "x", "A": sp.csc_array(matrix), "b": matrix}})


def write_text(stream, matrix, symmetry, delimiter, decimal):
    rows = (delimiter.join(f"{value:.17g}".replace(".", decimal) for value in row) for row in matrix.tolist())
    stream.write("\n".join(["Title", *rows]).encode())


WRITERS = {
    "coordinate": partial(write_market, convert=sp.coo_array),
    "coordinate, fast": partial(write_market, convert=sp.coo_array),
    "array": partial(write_market, convert=np.asarray),
    "array, fast": partial(write_market, convert=np.asarray),
    "harwell-boeing": write_harwell_boeing,
    "npy": lambda stream, matrix, symmetry: np.save(stream, matrix),
    "npy.gz": lambda stream, matrix, symmetry: stream.write(gzip.compress(encoded("npy", matrix), mtime=0)),
    **{f"npz {layout}": partial(write_npz, layout=layout) for layout in ("csr", "csc", "coo", "bsr", "dia")},
    "mat dense": partial(write_mat, convert=np.asarray),
    "mat sparse": partial(write_mat, convert=sp.csc_array),
    "mat compressed": partial(write_mat, convert=sp.csc_array, do_compression=True),
    "mat 4 dense": partial(write_mat, convert=np.asarray, format="4"),
    "mat 4 sparse": partial(write_mat, convert=sp.csc_array, format="4"),
    "mat problem": write_problem,
    "commas": partial(write_text, delimiter=",", decimal="."),
    "blanks": partial(write_text, delimiter=" ", decimal="."),
    "semicolons": partial(write_text, delimiter=";", decimal=","),
}


def encoded(form, matrix, symmetry="general"):
    stream = io.BytesIO()
    WRITERS[form](stream, matrix, symmetry)
    return stream.getvalue()


def damaged(content, rng):
    for _ in range(rng.integers(1, 4)):
        start = rng.integers(len(content) + 1)
        replacement, removed = [
            (rng.bytes(1), 1),
            (INSERTIONS[rng.integers(len(INSERTIONS))], rng.integers(2)),
            (b"", rng.integers(1, 30)),
            (content[start : start + 30], 0),
            (b"\xff\xff\xff\x7f", 4),
            (b"", len(content)),
        ][rng.choice(6, p=[0.3, 0.3, 0.1, 0.1, 0.1, 0.1])]
        content = content[:start] + replacement + content[start + removed :]
    return content


@pytest.fixture(params=WRITERS)
def form(request, monkeypatch):
    if request.param.endswith("fast"):
        monkeypatch.setattr(matrix_market, "FAST_PATH_BYTES", 0)
    return request.param


def test_a_round_trip_is_exact(saved, form):
    rng = np.random.default_rng(1)
    for _ in range(20):
        matrix, symmetry = random_matrix(rng)
        path = saved(encoded(form, matrix, symmetry))
        result = read_matrix(path)
        assert type(result) is sp.csr_array
        assert_array_equal(result.toarray(), matrix, strict=True)
        assert_array_equal(read_rhs(path), matrix, strict=True)


@pytest.mark.usefixtures("little_memory")
def test_damage_gives_our_error_or_a_valid_result(saved, form):
    rng = np.random.default_rng(2)
    refusals = 0
    for _ in range(8):
        content = encoded(form, *random_matrix(rng))
        for _ in range(15):
            path = saved(damaged(content, rng))
            try:
                matrix = read_matrix(path)
                matrix.check_format(full_check=True)
                assert matrix.has_canonical_format
                assert matrix.dtype in (np.float64, np.complex128)
                assert np.isfinite(matrix.data).all()
                assert np.isfinite(read_rhs(path)).all()
            except FileFormatError as error:
                assert str(error).startswith(str(path))
                refusals += 1
    assert refusals > 20
