"""What each rank of `benchmarks.petsc` runs: one solver on its rows of one Neumann problem."""

import json
import math
import sys
from collections import Counter
from unittest.mock import patch

import numpy as np
import psutil
from mpi4py import MPI
from petsc4py import PETSc

import proxinv_sparse as px
from proxinv_sparse._algebra.distributed import ranks
from proxinv_sparse._algebra.distributed.petsc import OnBlocks

from .measure import RTOL, peak_bytes

WORLD = MPI.COMM_WORLD


def neumann(grid):
    """Finite differences, a load out of balance, and its answer: the rough response to a random load."""
    size = math.prod(grid)
    rows = np.arange(
        *(size * rank // WORLD.size for rank in (WORLD.rank, WORLD.rank + 1)), dtype=PETSc.IntType
    )
    strides = np.cumprod([1, *grid[:-1]]).tolist()
    places = [rows // stride % side for stride, side in zip(strides, grid, strict=True)]
    inside = [place > 0 for place in places[::-1]] + [rows >= 0]
    inside = np.column_stack(inside + [place < side - 1 for place, side in zip(places, grid, strict=True)])
    offsets = np.array([-stride for stride in strides[::-1]] + [0, *strides], PETSc.IntType)
    lengths, columns = inside.sum(axis=1), (rows[:, None] + offsets)[inside]
    values = np.where(columns == np.repeat(rows, lengths), np.repeat(lengths - 1.0, lengths), -1.0)
    starts = np.append(0, np.cumsum(lengths)).astype(PETSc.IntType)
    A = PETSc.Mat().createAIJ([(rows.size, size)] * 2, csr=(starts, columns, values))
    answer, load = A.createVecs()
    load.setArray(np.sin(rows.astype(float) ** 2))
    load.shift(-load.sum() / size)
    rough = krylov(A, "none", rtol=1e-2, max_it=200)
    rough.solve(load, answer)
    answer.shift(-answer.sum() / size)
    A.mult(answer, load)
    load.shift(0.1 * load.norm() / size**0.5)
    return A, load, answer


def krylov(A, preconditioner, **tolerances):
    ksp = PETSc.KSP().create()
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.getPC().setType(preconditioner)
    ksp.setTolerances(**tolerances)
    return ksp


def error_of(x, answer):
    return (x - answer).norm() / answer.norm()


def timed(action):
    WORLD.barrier()
    start = MPI.Wtime()
    result = action()
    return WORLD.allreduce(MPI.Wtime() - start, MPI.MAX), result


def theirs(A, load, answer, repeats):
    """It is given the null space, and is stopped at the very iteration at which its true error is small."""
    constants, x, errors = PETSc.NullSpace().create(constant=True), answer.duplicate(), []
    A.setNullSpace(constants)

    def solve(iterations, watch=None):
        ksp, balanced = krylov(A, "gamg", rtol=0.0, max_it=iterations), load.copy()
        constants.remove(balanced)
        if watch:
            ksp.setConvergenceTest(watch)
        ksp.solve(balanced, x)
        ksp.destroy()

    def watch(ksp, iteration, norm):
        errors.append(error_of(ksp.buildSolution(), answer))
        return errors[-1] <= RTOL

    solve(1000, watch)
    seconds = min(timed(lambda: solve(len(errors) - 1))[0] for _ in range(repeats))
    return {
        "seconds": seconds,
        "error": error_of(x, answer),
        "iterations": len(errors) - 1,
        "peak": peak_bytes(),
    }


def ours(A, load, answer, repeats):
    seconds, result = timed(lambda: px.lstsq(A, load))
    found = {"peak": peak_bytes(), "error": error_of(result.x, answer), "estimate": result.error_estimate}
    found["method"] = result.method
    found["seconds"] = min([seconds, *(timed(lambda: px.lstsq(A, load))[0] for _ in range(repeats - 1))])
    counts = Counter()

    def counted(call, kind):
        return lambda *arguments, **keywords: (
            counts.update([kind(*arguments)]) or call(*arguments, **keywords)
        )

    # Each of our exchanges is one call of `meet`, and some have a second step, which `collectively` makes.
    def second_step(space, call, *_):
        return "reductions" if isinstance(getattr(call, "__self__", None), MPI.Comm) else None

    def cycle(apply, *_):
        return "cycles" if isinstance(apply._call.__self__, PETSc.PC) else None

    with (
        patch.object(ranks, "meet", counted(ranks.meet, lambda *_: "reductions")),
        patch.object(ranks.Ranks, "collectively", counted(ranks.Ranks.collectively, second_step)),
        patch.object(OnBlocks, "__call__", counted(OnBlocks.__call__, cycle)),
    ):
        P = px.pinv(A, inner="amg")
        P.solve(load)
        whole = counts.copy()
        found["again"] = timed(lambda: P.solve(load))[0]
        counts.clear()
        few = P.solve(load, rtol=1e-3).inner_iterations
        fewer = counts.pop("reductions", 0)
        many = P.solve(load).inner_iterations
    found |= {"cycles": whole["cycles"], "reductions": whole["reductions"], "iterations": many}
    return found | {"each": (counts["reductions"] - fewer) / max(many - few, 1)}


def main(solver, repeats, *grid):
    solve = {"ours": ours, "theirs": theirs}[solver]
    solve(*neumann((40, 40)), 1)  # loads the kernels
    before = psutil.Process().memory_info().rss
    found = solve(*neumann([int(side) for side in grid]), int(repeats))
    if not found["error"] <= found.get("estimate", RTOL) <= RTOL:
        raise ArithmeticError(f"a solve missed its tolerance: {found}")
    found["bytes"] = WORLD.allreduce(found.pop("peak") - before, MPI.MAX)
    if WORLD.rank == 0:
        print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
