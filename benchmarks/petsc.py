"""One solve on MPI ranks, beside CG with GAMG and beside MUMPS. It rewrites the manual's figures."""

import argparse
import json
import math
import subprocess
import sys
from importlib import metadata

from . import pages
from .__main__ import machine
from .measure import ROOT, duration, shown, table

GRIDS, QUICK_GRIDS = [(100, 100, 100), (1000, 1000)], [(16, 16, 16)]
#: Ranks beyond the second share a core on the machine of the manual, so only their memory is shown.
TIMED, RANKS = (1, 2), (1, 2, 4)
UNKNOWNS = 20_000
# The model: ranks, and the seconds that a reduction takes at each level of its tree across a network.
MODEL_RANKS, LEVEL_SECONDS, MODEL_SHARES = 1000, 5e-6, (500_000, 50_000, 5_000)
_MOST_SECONDS = 900


def on_ranks(ranks, module, *arguments):
    """Each in fresh processes, so that the peak of memory is its own."""
    command = [ROOT / ".ci/on_ranks", ranks, _MOST_SECONDS, sys.executable, "-m", "mpi4py", "-m"]
    command += [f"benchmarks.{module}", *arguments]
    return json.loads(subprocess.check_output(list(map(str, command)), cwd=ROOT).splitlines()[-1])


def beside_mumps(quick):
    rows, arguments = [], (600, 1) if quick else (UNKNOWNS, 3)
    for ranks in TIMED:
        for name, one in on_ranks(ranks, "petsc_kinds", *arguments).items():
            row = [name, ranks, one["method"], duration(one["ours"]), duration(one["mumps"])]
            rows.append(shown([*row, f"{one['ours'] / one['mumps']:.2f}", f"{one['error']:.0e}"]))
    return table(["Problem", "Ranks", "Our method", "Ours", "MUMPS", "Ratio", "Our error"], sorted(rows))


def run(quick):
    times, memory, counts, model = [], [], [], []
    for grid in QUICK_GRIDS if quick else GRIDS:
        name, repeats = " × ".join(map(str, grid)), 1 if quick else 3
        ours, theirs = (
            {n: on_ranks(n, "petsc_rank", solver, repeats if n in TIMED else 1, *grid) for n in RANKS}
            for solver in ("ours", "theirs")
        )
        for ranks in TIMED:
            one, other = ours[ranks], theirs[ranks]
            row = [name, ranks, one["method"], duration(one["seconds"]), duration(other["seconds"])]
            row += [f"{one['seconds'] / other['seconds']:.2f}", f"{ours[1]['seconds'] / one['seconds']:.2f}"]
            row += [f"{theirs[1]['seconds'] / other['seconds']:.2f}", duration(one["again"])]
            times.append(
                shown([*row, f"{one['error']:.0e}", f"{one['estimate']:.0e}", f"{other['error']:.0e}"])
            )
        for solver, runs in ("Ours", ours), ("PETSc's", theirs):
            memory.append([name, solver, *(f"{runs[ranks]['bytes'] / 1e6:.0f} MB" for ranks in RANKS)])
        two = ours[2]
        counts.append([name, theirs[2]["iterations"], two["iterations"], two["cycles"], f"{two['each']:.1f}"])
        counts[-1].append(two["reductions"])
        waiting = two["reductions"] * math.ceil(math.log2(MODEL_RANKS)) * LEVEL_SECONDS
        for share in MODEL_SHARES:
            working = two["seconds"] * share / (math.prod(grid) / 2)
            model.append([f"{len(grid)}D", f"{share:,}", duration(working), duration(waiting)])
            model[-1].append(f"{waiting / (working + waiting):.1%}")
    heads = ["Grid", "Ranks", "Our method", "Ours", "PETSc's", "Ratio", "Our speed-up", "Its speed-up"]
    return {
        "petsc_mumps": beside_mumps(quick),
        "petsc_times": table([*heads, "A further load", "Our error", "Our estimate", "Its error"], times)
        + f"\n\n{machine()} PETSc {metadata.version('petsc4py')}.",
        "petsc_memory": table(["Grid", "Solver", *(f"{n} rank{'s' * (n > 1)}" for n in RANKS)], memory),
        "petsc_reductions": table(
            ["Grid", "PETSc's iterations", "Ours", "Our cycles in all", "Reductions an iteration", "In all"],
            counts,
        ),
        "petsc_model": table(["Problem", "Unknowns a rank", "Work", "Our reductions", "Their share"], model),
    }


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.petsc", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small problems, printed and not written")
    quick = parser.parse_args().quick
    for name, text in run(quick).items():
        print(f"\n## {name}\n\n{text}")
        if not quick:
            pages.write(name, text)


if __name__ == "__main__":
    main()
