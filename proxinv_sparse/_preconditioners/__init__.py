"""Approximate inverses for a Krylov method. One for CG is a file here, listed in `PRECONDITIONERS`."""

from .amg import Multigrid
from .cholesky import Cholesky
from .jacobi import Jacobi
from .preconditioner import Preconditioner

PRECONDITIONERS: tuple[type[Preconditioner], ...] = (Jacobi, Multigrid, Cholesky)
