"""What each rank runs to time our KSP beside MUMPS's LU, on matrices from applications."""

import json
import sys
from functools import partial

import numpy as np
from petsc4py import PETSc

from proxinv_sparse import fem

from .kinds import KINDS
from .measure import RTOL
from .petsc_rank import WORLD, timed

NAMES = "Stokes", "Mixed Darcy", "Magnetostatics", "Convection", "Slender free bar", "Plate"
# MUMPS is to detect null pivots, and has room for those that must wait.
_CONTROLS = {"mat_mumps_icntl_24": 1, "mat_mumps_icntl_14": 200}


def spread(M):
    held = slice(*(M.shape[0] * rank // WORLD.size for rank in (WORLD.rank, WORLD.rank + 1)))
    rows = M[held]
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ([(rows.shape[0], M.shape[0])] * 2, csr=csr), held


def ours(A, b, x):
    ksp = PETSc.KSP().createPython(fem.PETScSolver(max_time=60))
    ksp.setOperators(A)
    ksp.setTolerances(rtol=RTOL)
    ksp.solve(b, x)
    return ksp.getPythonContext().result


def mumps(A, b, x):
    """Its x is some solution, and is not judged."""
    pc = PETSc.PC().create()
    pc.setOptionsPrefix("peer_")
    pc.setOperators(A)
    pc.setType("lu")
    pc.setFactorSolverType("mumps")
    pc.apply(b, x)
    pc.destroy()


def compared(case, repeats):
    A, held = spread(case.M)
    x, b = A.createVecs()
    b.setArray(case.d[held])
    found = {"mumps": min(timed(partial(mumps, A, b, x))[0] for _ in range(repeats))}
    runs = [timed(partial(ours, A, b, x)) for _ in range(repeats)]
    result, error = runs[-1][1], case.error(np.concatenate(WORLD.allgather(x.array)))
    method = result.method + f" ({result.status.value})" * (not result.converged)
    return found | {"ours": min(seconds for seconds, _ in runs), "method": method, "error": error}


def main(unknowns, repeats):
    for name, value in _CONTROLS.items():
        PETSc.Options("peer_")[name] = value
    found = {name: compared(KINDS[name](int(unknowns)), int(repeats)) for name in NAMES}
    if WORLD.rank == 0:
        print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
