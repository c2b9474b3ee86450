"""A Python-type KSP."""

import warnings
from collections.abc import Callable
from hashlib import blake2b
from typing import Any, Unpack

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.distributed.collective import together
from .._algebra.distributed.petsc import OnBlocks, options_under, petsc
from .._algebra.distributed.ranks import Ranks
from .._algebra.status import Status
from .._inputs import petsc as inputs
from .._inputs.vocabulary import Options
from .._interface.petsc import PREFIX, PETScInverse
from .._interface.result import ConvergenceWarning, Result, shortfall
from .._proximal.task import Step
from . import _petsc_hooks as hooks
from ._petsc_options import Remembered

# What a KSP gets if nobody chooses. These do not scale, and fail on a saddle point.
_PETSC_DEFAULTS = ("ilu", "icc", "bjacobi")
_FROM_THE_KSP = {
    "rtol": "setTolerances",
    "maxiter": "setTolerances",
    "x0": "setInitialGuessNonzero",
    "callback": "setMonitor",
    "preconditioner": "getPC or setOperators",
}
# With rtol=0 the solve goes on for as long as rounding allows.
_TO_ROUNDING = blocks.EPS
_NOT_NULL = (
    "PETSc took the transposed null space out of the load, but its vectors are not null to rounding. "
    "Detach it: the solver finds the true one"
)


class PETScSolver:
    """The context of a KSP: ``-ksp_type python -ksp_python_type proxinv_sparse.fem.PETScSolver``.

    The KSP's ``rtol`` bounds the relative error of x, and its reason is positive only if that is met.
    Other options are those of `lstsq`. ``result`` holds the last `Result`.
    """

    __module__ = "proxinv_sparse.fem"

    def __init__(self, **options: Unpack[Options]) -> None:
        for name, method in _FROM_THE_KSP.items():
            if name in options:
                raise TypeError(f"PETScSolver takes {name} from its KSP; use the KSP's {method}")
        self.options: dict[str, Any] = dict(options)
        self.result: Result | None = None
        self._remembered = Remembered()
        self.reset(None)

    def create(self, ksp: Any) -> None:
        hooks.allow_no_norm(ksp)

    def reset(self, ksp: Any) -> None:
        self._inverse: PETScInverse | None = None
        self._kind: object = None
        self._values: object = None

    def setFromOptions(self, ksp: Any) -> None:
        self.options |= self._remembered.read(ksp)
        hooks.switch_scaling_off(ksp)

    def setUp(self, ksp: Any) -> None:
        """PETSc sets the KSP's PC up next. One that nobody chose would be wasted, and might fail."""
        pc = ksp.getPC()
        is_named = self._remembered.names_pc_type or petsc().Options(pc.getOptionsPrefix()).hasName("pc_type")
        if pc.getType() is None or (pc.getType() in _PETSC_DEFAULTS and not is_named):
            pc.setType("none")
        hooks.disarm(ksp)

    def solve(self, ksp: Any, b: Any, x: Any) -> None:
        with self._remembered.restored(ksp):
            self._solve(ksp, b, x, transpose=False)

    def solveTranspose(self, ksp: Any, b: Any, x: Any) -> None:
        with self._remembered.restored(ksp):
            self._solve(ksp, b, x, transpose=True)

    def view(self, ksp: Any, viewer: Any) -> None:
        if self.result is not None and viewer.getType() == "ascii":
            viewer.printfASCII("".join(f"  {line}\n" for line in repr(self.result).splitlines()))

    def _solve(self, ksp: Any, b: Any, x: Any, transpose: bool) -> None:
        reasons, A, self.result = petsc().KSP.ConvergedReason, ksp.getOperators()[0], None
        ksp.setIterationNumber(0)
        ksp.setPCSide(petsc().PC.Side.LEFT)  # otherwise monitors would apply the PC to x
        if cause := hooks.interference(ksp):
            return self._fall_short(ksp, reasons.DIVERGED_BREAKDOWN, cause, is_misuse=True)
        is_planted = ksp.getInitialGuessKnoll() or self._remembered.plants_guess
        start = x if ksp.getInitialGuessNonzero() and not is_planted else None
        removed = A.getNullSpace() if transpose else A.getTransposeNullSpace()
        if (stand_in := hooks.stand_in_of(ksp)) and stand_in.load:
            b, removed = stand_in.load, None
        with together(inputs.communicator(A)):
            space = inputs.space_of(A)
            image = _image(space, A.mult, A)
            given = {"The matrix": image, "The load": b.getArray(readonly=True)}
            given |= {} if start is None else {"The initial guess": start.getArray(readonly=True)}
            spoilt = [name for name, values in given.items() if space.count(~np.isfinite(values))]
        if spoilt:  # a nonlinear solver or a time stepper takes this reason as its cue to try a shorter step
            return self._fall_short(ksp, reasons.DIVERGED_NANORINF, f"{spoilt[0]} contains NaN or infinity")
        inverse = self._inverse_of(ksp, space, image)
        inverse = inverse.T if transpose else inverse
        if removed and not inverse.ignores(removed):
            return self._fall_short(ksp, reasons.DIVERGED_BREAKDOWN, _NOT_NULL, is_misuse=True)
        self.result = _monitored(ksp, inverse, b, x, start, A.multTranspose if transpose else A.mult)
        return self._report(ksp, self.result)

    def _report(self, ksp: Any, result: Result) -> None:
        reasons, (rtol, atol, _, _) = petsc().KSP.ConvergedReason, ksp.getTolerances()
        ksp.setIterationNumber(result.inner_iterations)
        ksp.setResidualNorm(result.residual_norm)
        estimate = result.error_estimate
        if not rtol and estimate < 1 and estimate * petsc().Vec.norm(result.x) <= atol:
            ksp.setConvergedReason(reasons.CONVERGED_ATOL)
        elif rtol and result.converged:
            ksp.setConvergedReason(reasons.CONVERGED_RTOL)
        else:
            spent = result.status is Status.BUDGET_EXHAUSTED
            cause = (
                shortfall(result) if rtol else f"rtol is 0, and the error exceeds atol. {shortfall(result)}"
            )
            self._fall_short(ksp, reasons.DIVERGED_MAX_IT if spent else reasons.DIVERGED_BREAKDOWN, cause)

    def _fall_short(self, ksp: Any, reason: int, cause: str, is_misuse: bool = False) -> None:
        """The error that PETSc may raise next names only the reason. One of ours would leave b locked."""
        ksp.setConvergedReason(reason)
        if is_misuse or ksp.getErrorIfNotConverged() or self._remembered.snes_raises:
            warnings.warn(cause, ConvergenceWarning, stacklevel=1)

    def _inverse_of(self, ksp: Any, space: Ranks, image: ndarray) -> PETScInverse:
        """The old one, unless something has changed. New values alone keep what set-up still helps."""
        (A, near), pc, prefix = ksp.getOperators(), hooks.callers_pc(ksp), ksp.getOptionsPrefix() or ""
        given = pc if pc.getType() != "none" else near if near != A and inputs.has_entries(near) else None
        wishes = [(name, id(value)) for name, value in self.options.items()]
        kind = A.id, near.id, pc.id, pc.getType(), prefix, wishes, options_under(prefix + PREFIX)
        with together(space.comm):
            # A shell, a block of a nest or a shared array can change without a trace, and so can a PC.
            values = [A.stateGet(), near.stateGet(), _digest(image)]
            if pc.getType() != "none":
                values.append(_digest(_image(space, pc.apply, near)))
            is_new = space.anywhere(kind != self._kind)
            has_new_values = space.anywhere(values != self._values)
        inverse = None if is_new else self._inverse
        self.reset(ksp)
        if inverse is None:
            inverse = PETScInverse(A, self.options | {"preconditioner": given}, prefix)
        elif has_new_values:
            inverse.update(A)
        self._inverse, self._kind, self._values = inverse, kind, values
        return inverse


def _monitored(ksp: Any, inverse: PETScInverse, b: Any, x: Any, start: Any, multiply: Callable) -> Result:
    """Solve into x, and tell the KSP's monitors of the start and of each proximal step."""
    rtol, _, _, most = ksp.getTolerances()

    def tell(iteration: int, residual_norm: float) -> None:
        ksp.setIterationNumber(iteration)
        ksp.setResidualNorm(residual_norm)
        ksp.logConvergenceHistory(residual_norm)
        ksp.monitor(iteration, residual_norm)

    def after(step: Step) -> None:
        petsc().Vec.copy(step.x, x)
        tell(ksp.getIterationNumber() + step.inner_iterations, step.residual_norm)

    residual = b.duplicate()
    residual.zeroEntries()
    if start is None:
        x.zeroEntries()
    else:
        multiply(start, residual)
    residual.axpy(-1.0, b)
    first = residual.norm()
    residual.destroy()
    with together(ksp.getComm().tompi4py()):
        tell(0, first)
    options = {"rtol": rtol or _TO_ROUNDING, "maxiter": most, "x0": start, "callback": after}
    result = inverse.quiet_result(b, options)
    petsc().Vec.copy(result.x, x)
    return result


def _image(space: Ranks, call: Callable[[Any, Any], object], like: Any) -> ndarray:
    """Of a random vector, which is the same each time."""
    source, target = space.collectively(like.createVecs)
    load = blocks.random_block(source.getLocalSize(), 1, np.dtype(float), f"fingerprint {space.comm.rank}")
    return OnBlocks(space, call, source, target, foreign=True)(load)


def _digest(image: ndarray) -> bytes:
    return blake2b(image.tobytes()).digest()
