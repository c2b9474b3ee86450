"""Every rank of an `mpiexec` job runs these tests, in step. `make test-petsc` starts the jobs."""

import sys

import pytest
from mpi4py import MPI
from petsc4py import PETSc


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report):
    """After a failure on one rank the others would wait for ever. Nothing here may be skipped, either."""
    if report.skipped or (report.failed and MPI.COMM_WORLD.size > 1):
        print(
            f"\n{report.nodeid} on rank {MPI.COMM_WORLD.rank}:\n{report.longrepr}",
            file=sys.stderr,
            flush=True,
        )
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture
def database():
    """Sets PETSc's options for one test."""
    options, names = PETSc.Options(), []

    def insert(**values):
        for name, value in values.items():
            options[name] = value
            names.append(name)

    yield insert
    for name in names:
        options.delValue(name)


@pytest.fixture
def ksp_of(database):
    """Makes our KSP from options alone."""

    def make(*operators, **given):
        options = {
            "ksp_type": "python",
            "ksp_python_type": "proxinv_sparse.fem.PETScSolver",
            "ksp_rtol": 1e-8,
        }
        database(**{f"flow_{name}": value for name, value in (options | given).items()})
        ksp = PETSc.KSP().create()
        ksp.setOptionsPrefix("flow_")
        ksp.setOperators(*operators)
        ksp.setFromOptions()
        return ksp

    return make
