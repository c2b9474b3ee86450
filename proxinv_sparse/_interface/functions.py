"""The three entry points."""

from collections.abc import Iterator
from itertools import islice
from typing import Unpack, cast

import scipy.sparse as sp
from numpy.typing import ArrayLike

from .._inputs import arrays
from .._inputs import petsc as petsc_inputs
from .._inputs.options import checked_settings
from .._inputs.vocabulary import MatrixLike, Options
from .._proximal.task import Step
from .._runtime.team import Team
from .petsc import PETScInverse, solved_once
from .problem import Problem
from .pseudoinverse import PseudoInverse, warned
from .result import Result


def pinv(M: MatrixLike, **options: Unpack[Options]) -> PseudoInverse:
    """The pseudo-inverse of M as a ``LinearOperator``, which keeps its set-up between solves.

    M is a sparse or dense matrix, or anything with ``shape`` and ``matvec``. Options are those of `lstsq`.
    For a petsc4py ``Mat`` it has only what solves: ``solve``, ``@``, ``T``, ``null_space`` and ``update``.
    """
    if petsc_inputs.is_mat(M):
        return cast(PseudoInverse, PETScInverse(M, options))
    settings = checked_settings(options)
    with Team(settings.threads):
        P = PseudoInverse(Problem(M, settings))
    if settings.x0 is not None:
        arrays.vectors("x0", settings.x0, P.shape[::-1])
    return P


def lstsq(M: MatrixLike, d: ArrayLike | sp.sparray, **options: Unpack[Options]) -> Result:
    """The least-squares solution of M x = d that has least norm, with an estimate of its error.

    A solve that falls short returns its best iterate and issues a `ConvergenceWarning`.

    Parameters
    ----------
    M
        A sparse or dense matrix of shape (m, n), or an operator with ``shape``, ``matvec`` and ``rmatvec``.
        A square operator that is regular needs no ``rmatvec``.
        Or a petsc4py ``Mat``, and then d and x are each a ``Vec`` or a dense ``Mat``.
    d
        The data, of shape (m,) or (m, k). All that follow are optional keywords.
    rtol : default 1e-8
        The wanted relative error of x, for each column. It is not a residual.
    atol : default 0
        An absolute error that is also enough, for an x that may be tiny.
    verify : default True
        False skips the probe for small singular values and null vectors. The status is then UNVERIFIED.
    x0
        The start. The answer is the solution nearest to it.
    guess
        A vector near the answer, which saves iterations and does not change it.
    inner : default "auto"
        How a step is taken: "cg", "amg" or "direct".
    structure : default "auto"
        "psd" declares M Hermitian semidefinite, and "general" forgoes any use of that.
    solves : default 1
        How many right-hand sides a `pinv` should expect. Many repay a dearer set-up, such as a factor.
    preconditioner
        A matrix near M, an operator that applies an approximate inverse, or a PyAMG ``MultilevelSolver``.
    null_space
        Known null vectors, as columns. They are verified and completed.
    near_null_space
        Vectors for multigrid to represent well, such as rigid-body modes.
    mass
        A positive definite B. Then x is least in the norm of B, and the residual in that of B⁻¹.
    weights
        A weight for each squared residual. Where it is 0, d may be NaN. For correlated data, a sparse
        positive definite W, and then rᴴW r is minimised.
    constraints
        A matrix C. Then x is the least-squares solution of least norm among those that fit C x = e.
    targets
        That e, for all columns of d or for each. It is zero by default.
    rcond
        Singular values below rcond·‖M‖ count as zero. By default, those at rounding level do.
    damp
        Adds damp²‖x - x0‖² to what is minimised. "gcv" chooses it by generalised cross-validation.
    penalty
        A vector, a matrix or an operator L, which makes that term damp²‖L(x - x0)‖².
    noise
        The norm of the noise in d. The residual comes down only to it. With a penalty, it chooses damp.
    mu
        The proximal parameter μ, as a number or a function of the step number k = 0, 1, ...
    criterion
        The rule that accepts an inexact step: `Luque`, the default, or `Armijo`.
    gtol
        Stop when the gradient Mᴴ(M x - d) is this short, in place of rtol.
    xtol
        Likewise for the step. If both are given, both must hold.
    maxiter
        The most inner iterations. If mu, criterion or noise is given, the most proximal steps.
    max_time
        Seconds for the call, set-up included.
    callback
        A function to call with each `Step`.
    monitor
        A function to call after each inner iteration with their count, the phase and the relative residual.
    threads
        The most threads to use. The answer does not depend on it.
    progress
        Whether to show a progress bar. By default, for slow jobs on a terminal.

    Returns
    -------
    Result
    """
    if petsc_inputs.is_mat(M):
        return warned(solved_once(M, d, options))
    return warned(pinv(M, **options)._view.job(d).result())


def proximal_steps(M: MatrixLike, d: ArrayLike | sp.sparray, **options: Unpack[Options]) -> Iterator[Step]:
    """The iterates X₁, X₂, ... of the proximal point method, until the caller stops asking.

    Each is a `Step`. With ``mu`` this is Maréchal and Rondepierre's iteration as written. Options are those
    of `lstsq`, but only ``maxiter`` and ``max_time`` end it, and ``mass``, ``constraints`` and ``callback``
    do not apply.
    """
    if petsc_inputs.is_mat(M):
        raise TypeError("proximal_steps is not covered when M is a Mat; give lstsq a callback")
    for name in ("noise", "gtol", "xtol", "mass", "constraints", "callback"):
        if options.get(name) is not None:
            raise TypeError(f"proximal_steps does not take {name}; use lstsq")
    P = pinv(M, **options)
    if P._view.settings.chooses_damp:
        raise TypeError("proximal_steps does not take damp='gcv'; use lstsq")
    # A copy, because the first step is not taken until it is asked for.
    data = arrays.dense("d", d, missing=P._view.missing)
    return islice(P._view.job(data, {"maxiter": None}).steps(), P._view.settings.maxiter)
