"""NumPy, SciPy and MATLAB files."""

import io
import pickle
import struct
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from proxinv_sparse._io.read import read_matrix, read_rhs, read_system

MATRIX = np.array([[1.0, 0, 2], [0, 3, 0]])
LOAD = np.array([4.0, 5])


def written(write, *arguments, **keywords) -> bytes:
    stream = io.BytesIO()
    write(stream, *arguments, **keywords)
    return stream.getvalue()


def mat(**variables) -> bytes:
    return written(scipy.io.savemat, variables)


@pytest.mark.parametrize("dtype", ["?", "u1", ">i4", "f2", "f4", ">f8", "c8"])
def test_every_numeric_type_arrives_in_double_precision(saved, dtype):
    path = saved(written(np.save, np.asfortranarray(MATRIX.astype(dtype))))
    for result in (read_matrix(path).toarray(), read_rhs(path)):
        assert result.dtype == (np.complex128 if dtype == "c8" else np.float64)
        assert_array_equal(result, MATRIX.astype(dtype))


@pytest.mark.parametrize("layout", ["csr", "coo"])
def test_sparse_vectors(saved, layout):
    assert read_rhs(saved(written(sp.save_npz, sp.coo_array(LOAD).asformat(layout)))).tolist() == [4, 5]


@pytest.mark.parametrize("save", [mat, lambda **arrays: written(np.savez_compressed, **arrays)])
def test_choosing_among_variables(saved, refused, save):
    path = saved(save(K=MATRIX, f=LOAD, size=2, title="words"))
    assert_array_equal(read_matrix(path).toarray(), MATRIX)
    assert read_rhs(path).tolist() == [4, 5]
    assert read_system(path)[1].tolist() == [4, 5]

    several = save(K=MATRIX, M=2 * MATRIX, f=LOAD, g=-LOAD)
    refused(several, "any of 'K' .*, 'M' .*variable=")
    refused(several, "any of 'f' .*, 'g' ", read=read_rhs)
    refused(several, "no numeric array named 'A'", variable="A")
    assert_array_equal(read_matrix(saved(several), variable="M").toarray(), 2 * MATRIX)
    assert read_rhs(saved(several), variable="g").tolist() == [-4, -5]


def test_suitesparse_problem(saved, refused):
    problem = {
        "name": "group/x",
        "A": sp.csc_array(MATRIX),
        "Zeros": sp.csc_array((2, 3)),
        "aux": {"c": LOAD},
    }
    assert read_system(saved(mat(Problem=problem)))[1] is None
    refused(mat(Problem=problem), "no right-hand side", read=read_rhs)

    path = saved(mat(Problem=problem | {"b": 2 * LOAD[:, None], "notes": np.array(["a", 1], object)}))
    assert_array_equal(read_matrix(path).toarray(), MATRIX)
    assert read_rhs(path).tolist() == read_system(path)[1].tolist() == [8, 10]
    assert read_rhs(path, variable="Problem.aux.c").tolist() == [4, 5]


def test_files_that_matlab_itself_wrote():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    patterns = ("testsparse*", "testmatrix*", "testcomplex*", "testdouble*", "logical_sparse*")
    paths = [path for pattern in patterns for path in folder.glob(pattern)]
    if not paths:
        pytest.skip("SciPy is installed without its test data")
    for path in paths:
        (expected,) = (value for name, value in scipy.io.loadmat(path).items() if not name.startswith("__"))
        assert_array_equal(
            read_matrix(path).toarray(), expected.toarray() if sp.issparse(expected) else expected
        )


def test_nothing_is_unpickled(refused, tmp_path):
    witness = tmp_path / "unpickled"

    class Witness:
        def __reduce__(self):
            return Path.touch, (witness,)

    objects = np.array([Witness()])
    for content in (written(np.save, objects), written(np.savez, A=objects), pickle.dumps(Witness())):
        refused(content, "never loaded")
    assert not witness.exists()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"indices": [0, 2, 10**6]}, "outside its shape"),
        ({"indices": [0, -1, 1]}, "outside its shape"),
        ({"indices": [0, 1.5, 1]}, "not integers"),
        ({"indptr": [0, 10**6, 3]}, "pointers"),
        ({"indptr": [0, 2, 9]}, "declares 9 entries"),
        ({"shape": [2, 10**15]}, "memory"),
        ({"format": "lil"}, "'lil' is not one of"),
        ({"format": "coo"}, "lacks its array 'row'"),
        ({"data": [1, 2, np.inf]}, "row 2, column 2 .* is inf"),
    ],
)
def test_inconsistent_sparse_archives(refused, change, cause):
    arrays = {"format": "csr", "shape": [2, 3], "data": [1, 2, 3], "indices": [0, 2, 1], "indptr": [0, 2, 3]}
    refused(written(np.savez, **arrays | change), cause)


def test_refusals(refused):
    refused(written(np.save, np.ones((2, 2, 2))), "neither a matrix nor a vector")
    refused(written(np.save, np.array(["a"])), "not numbers")
    refused(written(np.save, np.array([1, np.nan])), "row 2, column 1 .* is nan", read=read_rhs)
    refused(written(np.save, MATRIX).replace(b"(2, 3), }      ", b"(2, 3000000), }"), "the file holds 48")
    refused(mat(title="words"), "no numeric array")
    refused(mat(K=MATRIX)[:-8], "cut short")
    refused(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400), r"MATLAB 7\.3 .*-v7")
    rows = struct.pack("<3i", 0, 1, 0)
    refused(mat(K=sp.csc_array(MATRIX)).replace(rows, struct.pack("<3i", 0, 10**9, 0)), "outside its shape")
