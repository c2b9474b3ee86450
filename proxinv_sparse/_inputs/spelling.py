"""Which option an unknown name was meant to be."""

import difflib
from collections.abc import Collection

# What SciPy, FiPy, PETSc and MATLAB call these. By spelling alone, tol is as near to xtol as to rtol.
_ELSEWHERE = {
    "atol": "abstol kspatol",
    "rtol": "tol tolerance btol reltol ksprtol eps epsilon accuracy precision",
    "maxiter": "iterations iterlim maxit maxiters maxiterations maxsteps kspmaxit",
    "max_time": "timeout timelimit",
    "preconditioner": "m precon pc",
    "threads": "workers njobs",
}


def meant(name: str, known: Collection[str]) -> str | None:
    bare = name.lower().replace("_", "")
    for option, others in _ELSEWHERE.items():
        if bare in others.split():
            return option if option in known else None
    return next(iter(difflib.get_close_matches(name, known, n=1)), None)
