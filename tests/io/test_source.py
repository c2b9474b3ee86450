"""What all formats share: compression, limits, forms that are refused by name, and the error itself."""

import bz2
import gzip
import io
import pickle
import subprocess
import sys
import tarfile
import zipfile

import numpy as np
import pytest
import scipy.io

from proxinv_sparse._io import limits
from proxinv_sparse._io.read import read_matrix, read_rhs, read_system

TEXT = b"%%MatrixMarket matrix coordinate real general\n2 2 1\n2 1 1.5\n"


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress])
def test_compression(saved, refused, compress):
    assert read_matrix(saved(compress(TEXT)))[1, 0] == 1.5
    assert read_matrix(saved(compress(TEXT[:20]) + compress(TEXT[20:])))[1, 0] == 1.5
    assert read_matrix(saved(gzip.compress(compress(TEXT))))[1, 0] == 1.5
    refused(compress(TEXT)[:-6], "damaged or cut short")


def test_every_kind_of_compression_obeys_the_limit(saved, refused, monkeypatch):
    monkeypatch.setattr(limits, "_ALWAYS_ALLOWED_EXPANSION", 1000)
    zeros = np.zeros((400, 400))
    npy, npz, mat = io.BytesIO(), io.BytesIO(), io.BytesIO()
    np.save(npy, zeros)
    np.savez_compressed(npz, A=zeros)
    scipy.io.savemat(mat, {"A": zeros}, do_compression=True)
    for content in (
        gzip.compress(npy.getvalue()),
        bz2.compress(npy.getvalue()),
        npz.getvalue(),
        mat.getvalue(),
    ):
        refused(content, "expands past the limit .* max_bytes")
        refused(content, "limit of 1 MiB", max_bytes=2**20)
        assert read_matrix(saved(content), max_bytes=2**21).shape == zeros.shape


@pytest.mark.usefixtures("little_memory")
def test_memory_is_checked_before_it_is_allocated(saved, refused):
    wide = TEXT.replace(b"2 2 1", b"20000 20000 1")
    assert read_matrix(saved(wide)).nnz == 1
    refused(wide, "dense 20000 x 20000 array needs about .* only 16 MiB", read=read_rhs)
    refused(gzip.compress(bytes(2**25), 1), "expanded file needs")


def zipped(name: str) -> bytes:
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(name, TEXT)
    return stream.getvalue()


def test_other_forms_are_refused_by_name(refused):
    refused(gzip.compress(tarfile.TarInfo("matrix.mtx").tobuf()), "tar archives .* Unpack")
    refused(zipped("matrix.mtx"), "zip archive .* Unpack")
    refused(zipped("xl/workbook.xml"), "as CSV")
    refused(b"\x89HDF\r\n\x1a\n", "HDF5")
    refused(b"\xfd7zXZ\x00", "xz")
    refused("# Created by Octave 9\n# name: A\n# type: sparse matrix\n1 1 2\n", "Octave's text format")
    refused(TEXT + b"\0\0\0", "binary data", 4)


def test_bad_arguments(saved, refused, tmp_path):
    for options in ({"decimal": ";"}, {"layout": "sparse"}, {"max_bytes": 0}):
        with pytest.raises(ValueError, match=f"^{next(iter(options))} must be"):
            read_matrix(saved(TEXT), **options)
    refused(TEXT, "not a .mat or .npz file", variable="A")
    with pytest.raises(FileNotFoundError, match="absent"):
        read_matrix(tmp_path / "absent")


def test_matrix_market_has_no_embedded_right_hand_side(saved):
    assert read_system(saved(TEXT))[1] is None


def test_the_error_survives_a_trip_between_processes(saved):
    with pytest.raises(ValueError, match="line 3") as caught:
        read_matrix(saved(TEXT.replace(b"1.5", b"one")))
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_small_file_needs_no_compiled_parser(saved):
    script = (
        "import sys; from proxinv_sparse._io.read import read_matrix; read_matrix(sys.argv[1]); "
        "print('proxinv_sparse._kernels.automaton' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script, saved(TEXT)], text=True).strip() == "False"
