"""NumPy, SciPy and MATLAB files."""

import io
import pickle
import struct
import sys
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


def mat_7_3(**variables) -> bytes:
    h5py = pytest.importorskip("h5py")

    def put(parent, name, value):
        def stored(array):
            pairs = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            return pairs if array.dtype.kind == "c" else array

        kind = "double"
        if isinstance(value, dict):
            node, kind = parent.create_group(name), "struct"
            for item in value.items():
                put(node, *item)
        elif isinstance(value, str):
            node, kind = parent.create_dataset(name, data=[[ord(c)] for c in value], dtype="u2"), "char"
        elif sp.issparse(value):
            node = parent.create_group(name)
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["jc"] = value.indptr.astype("u8")
            if value.nnz:
                node["ir"], node["data"] = value.indices.astype("u8"), stored(value.data)
        else:
            node = parent.create_dataset(name, data=stored(np.atleast_2d(value).T), compression="gzip")
        node.attrs["MATLAB_class"] = np.bytes_(kind)

    stream = io.BytesIO()
    with h5py.File(stream, "w", userblock_size=512) as file:
        for item in variables.items():
            put(file, *item)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + stream.getvalue()[128:]


@pytest.mark.parametrize("scale", [1, 1 - 2j, 0])
@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
def test_matlab_7_3(saved, form, scale):
    for content in (
        mat_7_3(K=form(scale * MATRIX), f=LOAD, title="ab"),
        mat_7_3(Problem={"A": form(scale * MATRIX), "b": LOAD[:, None], "name": "ab"}),
    ):
        matrix, rhs = read_system(saved(content))
        assert_array_equal(matrix.toarray(), scale * MATRIX)
        assert rhs.tolist() == read_rhs(saved(content)).tolist() == [4, 5]


@pytest.mark.parametrize("kind", ["intval", "doubleton", "table"])
def test_matlab_7_3_objects_are_passed_over(saved, kind):
    path = saved(mat_7_3(K=MATRIX, old={"inf": MATRIX, "sup": MATRIX}, new=np.ones((2, 3))))
    with pytest.importorskip("h5py").File(path, "r+") as file:
        for name, decode in ("old", 2), ("new", 3):
            file[name].attrs.update(MATLAB_class=np.bytes_(kind), MATLAB_object_decode=np.int32(decode))
    assert_array_equal(read_matrix(path).toarray(), MATRIX)


def test_matlab_7_3_as_matlab_wrote_it():
    path = Path(scipy.io.matlab.__file__).parent / "tests" / "data" / "testhdf5_7.4_GLNX86.mat"
    pytest.importorskip("h5py")
    if not path.exists():
        pytest.skip("SciPy is installed without its test data")
    np.testing.assert_allclose(read_matrix(path).toarray(), [np.pi / 4 * np.arange(9)])


def test_matlab_7_3_refusals(saved, refused, monkeypatch):
    refused(mat_7_3(K=MATRIX)[:-100], "damaged or cut short")
    refused(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400), r"MATLAB 7\.3 file is damaged")
    refused(mat_7_3(K=np.zeros((99, 99))), "expands past the limit", max_bytes=1000)
    path = saved(mat_7_3(K=MATRIX))
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r"-v7.*\[hdf5\]"):
        read_matrix(path)


@pytest.mark.parametrize("index", [">i4", ">i8"])
@pytest.mark.parametrize("scale", [1.0, 1 - 2j])
def test_petsc_binary(saved, refused, index, scale):
    def record(integers, values):
        values = scale * np.array(values)
        return np.array(integers, index).tobytes() + values.astype(values.dtype.newbyteorder(">")).tobytes()

    sparse = record([1211216, 2, 3, 3, 2, 1, 0, 2, 1], [1, 2, 3])
    dense, load = record([1211216, 2, 3, -1], MATRIX), record([1211214, 2], LOAD)
    for content in (sparse + load, record([1211218, 2, 0, 1], []) + dense + load):
        matrix, rhs = read_system(saved(content))
        assert_array_equal(matrix.toarray(), scale * MATRIX)
        assert_array_equal(rhs, scale * LOAD)
    assert_array_equal(read_rhs(saved(load)), scale * LOAD)
    two_loads = sparse + load + record([1211214, 2], -LOAD)
    refused(two_loads, "any of 'vec1' .*, 'vec2'", read=read_rhs)
    assert_array_equal(read_rhs(saved(two_loads), variable="vec2"), -scale * LOAD)
    refused(sparse[:-3], "PETSc binary file is damaged")
    refused(record([1211216, 2, 3, 3, 2, 1, 0, 7, 1], [1, 2, 3]), "outside its shape")
    refused(record([1211216, 2, 3, 3, 1, 1, 0, 2, 1], [1, 2, 3]), "declares 3 entries")


def petsc_matrix(dense):
    kept = sp.csr_array(dense)
    integers = np.r_[1211216, kept.shape, kept.nnz, np.diff(kept.indptr), kept.indices]
    return integers.astype(">i4").tobytes() + kept.data.astype(kept.dtype.newbyteorder(">")).tobytes()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("block", [1, 2, 3])
@pytest.mark.parametrize("diagonal", [4, 0, [4, -4, 0] * 4])
@pytest.mark.parametrize(("coupling", "symmetry"), [(-1, "symmetric"), (1j, "hermitian")])
def test_petsc_sbaij(saved, block, diagonal, coupling, symmetry):
    upper = coupling * (np.eye(12, k=1) + np.eye(12, k=5))
    whole, nodes = upper + upper.conj().T + np.eye(12) * diagonal, np.arange(12) // block
    half = np.where(nodes[:, None] <= nodes, whole, 0)
    path = saved(petsc_matrix(half))
    with pytest.warns(UserWarning, match="SBAIJ.*symmetry='symmetric'"):
        assert_array_equal(read_matrix(path).toarray(), half)
    assert_array_equal(read_matrix(path, symmetry=symmetry).toarray(), whole)
    assert_array_equal(read_matrix(path, symmetry="general").toarray(), half)
    for options in {}, {"symmetry": symmetry}:
        assert_array_equal(read_matrix(saved(petsc_matrix(whole)), **options).toarray(), whole)


@pytest.mark.filterwarnings("error")
def test_other_petsc_matrices_are_not_taken_for_sbaij(saved, refused):
    unsymmetric = np.kron([[1.0, 1], [0, 1]], [[4, 1], [2, 4]])
    for matrix in np.eye(4), np.zeros((4, 4)), np.kron(np.eye(2), [[2.0, 1], [1, 2]]), unsymmetric, MATRIX:
        assert_array_equal(read_matrix(saved(petsc_matrix(matrix))).toarray(), matrix)
    refused(petsc_matrix(unsymmetric), "disagree", symmetry="symmetric")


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
    rows = struct.pack("<3i", 0, 1, 0)
    refused(mat(K=sp.csc_array(MATRIX)).replace(rows, struct.pack("<3i", 0, 10**9, 0)), "outside its shape")
