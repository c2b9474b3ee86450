"""Bad input gives status 2 and a line that names the cause, before any work is spent."""

import gzip
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import proxinv_sparse as px
from proxinv_sparse._cli import solve
from proxinv_sparse._cli.errors import with_flags

SOLVE = "solve M.npy d.npy"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "give a command"),
        ("slove M.npy", "invalid choice: 'slove'"),
        ("solve", "required: M"),
        ("invert M.npy", "required: -o"),
        (f"{SOLVE} --rto 1e-3", "did you mean --rtol?"),
        (f"{SOLVE} --tol 1e-3", "did you mean --rtol?"),
        (f"{SOLVE} --tol=1e-3", "did you mean --rtol?"),
        (f"{SOLVE} --timeout 3", "did you mean --max-time?"),
        (f"{SOLVE} --layout sparse", "invalid choice: 'sparse'"),
        (f"{SOLVE} --symmetry rhs=symmetric", "--symmetry is for matrices"),
        (f"{SOLVE} --rtol 0,1", "'0,1' is not a number"),
        (f"{SOLVE} --rtol 2", "rtol must be between 0 and 1"),
        (f"{SOLVE} --rtol nan", "rtol must be between 0 and 1"),
        (f"{SOLVE} --maxiter 1.5", "not a whole number"),
        (f"{SOLVE} --maxiter inf", "not a whole number"),
        (f"{SOLVE} --inner lu", "invalid choice: 'lu'"),
        (f"{SOLVE} --mu 1:0", "mu must be positive"),
        (f"{SOLVE} --criterion wolfe", "not a rule such as luque"),
        (f"{SOLVE} --criterion armijo:r=2", "armijo takes delta=NUMBER"),
        (f"{SOLVE} --criterion luque:r=1", "greater than 1"),
        (f"{SOLVE} --noise 1 --damp 1", "--noise cannot be combined with --damp or"),
        (f"{SOLVE} --structure psd", "--structure psd was declared"),
        (f"{SOLVE} --max-bytes lots", "not a size"),
        (f"{SOLVE} --variable load=f", "INPUT is one of"),
        (f"{SOLVE} --variable mass=B", "no such file is given"),
        (f"{SOLVE} --variable K", "M.npy: --variable K was given"),
        (f"{SOLVE} --x0 d.npy", "x0 has shape (30,)"),
        (f"{SOLVE} --x0 absent.npy", "absent.npy: No such file"),
        ("solve absent.mtx d.npy", "absent.mtx: No such file"),
        ("info data", "data: "),
        ("solve M.npy", "M.npy: found no right-hand side"),
        ("solve M.npy data/neumann_load.mtx", "has shape (441,), but the matrix in M.npy has 30 rows"),
        ("info M.npy --damp 1", "unrecognized arguments"),
        ("invert M.npy -o P.csv", "must end in .npy or .zarr"),
        ("invert M.npy -o M.npy --force", "would replace an input"),
        ("invert M.npy -o P.npy --columns 1-3", "not a list of indices"),
        ("invert M.npy -o P.npy --columns ::0", "not a list of indices"),
        ("invert M.npy -o P.npy --columns 30", "there are only 30"),
        ("invert M.npy -o P.npy --columns 20 --diagonal", "there are only 20"),
        ("invert M.npy -o P.npy --columns 40:50", "selects none"),
        ("invert M.npy -o P.npy --scheduler=", "--scheduler is empty"),
    ],
)
def test_refusals(refused, system, line, cause):
    refused(line, cause)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("-o x.txt", "must end in one of .npy"),
        ("-o absent/x.npy", "does not exist"),
        ("-o ./damaged.mtx", "would replace an input"),
        ("--plot history.doc", "must end in one of .png"),
        ("--plot absent/history.png", "does not exist"),
        ("--threads 0", "threads must be at least 1"),
        ("", "damaged.mtx, line 3: '1.5abc' is not a number"),
    ],
)
def test_outputs_and_options_are_checked_before_the_matrix_is_read(refused, system, flags, cause):
    Path("damaged.mtx").write_text("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 1.5abc\n")
    refused(f"solve damaged.mtx d.npy {flags}", cause)


@pytest.mark.parametrize(
    ("line", "module", "extra"),
    [
        (f"{SOLVE} -o x.npy --plot history.png", "matplotlib.figure", "plot"),
        ("invert M.npy -o P.zarr", "zarr", "zarr"),
        ("invert M.npy -o P.npy --scheduler unused", "distributed", "dask"),
    ],
)
def test_a_missing_extra_is_named(refused, system, monkeypatch, line, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    refused(line, f"[{extra}]")


def test_the_flag_that_an_error_names_settles_it(proxinv, refused):
    Path("M.csv").write_text("1,1,2\n2,2,4\n3,3,5\n4,4,8\n")
    Path("d.csv").write_text("1,5\n2,5\n2,5\n4,5\n")
    refused("solve M.csv d.csv", "Pass --layout dense or --layout triplets")
    refused("solve M.csv d.csv --layout triplets", 'Pass --decimal "," for one column')
    proxinv("solve M.csv d.csv --layout triplets --decimal , -o x.npy")
    assert_allclose(np.load("x.npy"), [1.5 / 2, 2.5 / 4, 2.5 / 5, 4.5 / 8])

    Path("M.gz").write_bytes(gzip.compress(Path("data/neumann.mtx").read_bytes()))
    refused("info M.gz --max-bytes 10K", "limit of 10 KiB. If that is expected, pass a larger --max-bytes")
    assert proxinv("info M.gz --max_bytes 1e6").rows["nullity"] == "1"


def test_the_flag_that_a_warning_names_settles_it(proxinv):
    Path("K.txt").write_text("1 1 2\n1 2 -1\n2 2 2\n2 3 -1\n3 3 2\n")
    Path("mass").write_text("1 1.5\n2 -1\n3 1.5\n")
    ran = proxinv("solve K.txt mass --layout triplets --json")
    triangle, numbers = ran.json["warnings"]
    assert ran.err == f"proxinv: warning: {triangle}\nproxinv: warning: {numbers}\n"
    assert triangle.startswith("K.txt: ") and "pass --symmetry symmetric;" in triangle
    assert numbers.startswith("mass: ") and "pass --layout rhs=indexed;" in numbers
    ran = proxinv("solve K.txt mass --layout triplets --symmetry symmetric --layout rhs=indexed -o x.npy")
    assert ran.err == ""
    assert_allclose(np.load("x.npy"), [1, 0.5, 1])


def test_a_remedy_names_the_input_that_it_is_for(refused, system):
    np.savez("two.npz", A=np.eye(20), B=np.eye(20))
    refused(f"{SOLVE} --mass two.npz", "Name one with --variable mass=NAME")
    Path("B.txt").write_text("1 1 2\n2 2 4\n3 3 5\n4 4 8\n")
    refused(f"{SOLVE} --mass B.txt", "Pass --layout mass=dense or --layout mass=triplets")


def test_abaqus_loads_find_their_rows(proxinv):
    Path("K.mtx").write_text("4,1, 4,1, 2.0\n9,1, 4,1, -1.0\n9,1, 9,1, 2.0\n")
    Path("f.mtx").write_text("** Assembled nodal loads\n*CLOAD, REAL\n9,1, 3.0\n")
    proxinv("solve K.mtx f.mtx -o x.npy")
    assert_allclose(np.load("x.npy"), [1, 2])


@pytest.mark.parametrize(
    ("message", "translated"),
    [
        ("Set rcond=1e-06, or damp=0.5.", "Set --rcond 1e-06, or --damp 0.5."),
        ("Raise max_time, or use inner, damp or mu.", "Raise --max-time, or use --inner, --damp or --mu."),
        ("Try inner='direct' or a preconditioner.", "Try --inner direct or a preconditioner."),
        ("Raise noise above it, or pass header=True", "Raise --noise above it, or pass --header yes"),
        ("The inner iteration stalled after 3 inner and 2 outer", None),
        ("runs/x0/noise.csv, x0.npy and rtol: 'mass' is not a number", None),
    ],
)
def test_options_become_flags_and_words_stay(message, translated):
    assert with_flags(message) == (translated or message)


def test_a_remedy_names_flags(proxinv, system):
    assert "--maxiter" in proxinv(f"{SOLVE} --inner cg --maxiter 2", status=1).err


@pytest.mark.parametrize("name", ["tol", "btol", "tolerance", "RelTol"])
def test_other_names_of_the_tolerance_lead_to_rtol(system, name):
    with pytest.raises(TypeError, match="did you mean 'rtol'"):
        px.lstsq(*system, **{name: 1e-6})


@pytest.mark.parametrize(
    ("fault", "status", "words"),
    [(MemoryError(), 2, "error: out of memory"), (KeyError("k"), 3, "internal error: KeyError('k')")],
)
def test_a_fault_is_not_mistaken_for_falling_short(proxinv, system, monkeypatch, fault, status, words):
    def fail(*_):
        raise fault

    monkeypatch.setattr(solve, "lstsq", fail)
    assert proxinv(SOLVE, status=status).err.startswith(f"proxinv: {words}")
