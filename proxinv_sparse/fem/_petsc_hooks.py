"""Keep PETSc from changing the problem on its way to our solve.

Before a KSP solves, PETSc may scale the matrix, let the PC swap in another system or plant a guess, and take
an attached null space out of the load. Each would move x off the answer, or void its error estimate.
"""

from typing import Any

from .._algebra.distributed import native
from .._algebra.distributed.petsc import petsc

# The types of PC that act before and after a solve, or may.
_WITH_HOOKS = ("eisenstat", "deflation", "bddc", "hpddm", "shell")


class StandIn:
    """The context of a PC that takes the place of the KSP's own, and runs none of its hooks."""

    def __init__(self, pc: Any) -> None:
        self.pc = pc
        self.load: Any = None  #: of the solve under way, as the caller gave it

    def setUp(self, stand_in: Any) -> None:
        self.pc.setOperators(*stand_in.getOperators())

    def preSolve(self, stand_in: Any, ksp: Any, b: Any, x: Any) -> None:
        self.load = b

    def postSolve(self, stand_in: Any, ksp: Any, b: Any, x: Any) -> None:
        self.load = None

    def apply(self, stand_in: Any, x: Any, y: Any) -> None:
        self.pc.apply(x, y)

    def reset(self, stand_in: Any) -> None:
        if self.pc:
            self.pc.reset()

    def view(self, stand_in: Any, viewer: Any) -> None:
        self.pc.view(viewer)


def stand_in_of(ksp: Any) -> StandIn | None:
    context = pc.getPythonContext() if (pc := ksp.getPC()).getType() == "python" else None
    return context if isinstance(context, StandIn) else None


def callers_pc(ksp: Any) -> Any:
    return stand_in.pc if (stand_in := stand_in_of(ksp)) else ksp.getPC()


def _has_hooks(pc: Any) -> bool:
    if pc.getType() != "python":
        return pc.getType() in _WITH_HOOKS
    context = pc.getPythonContext()
    return not isinstance(context, StandIn) and any(
        hasattr(context, one) for one in ("preSolve", "postSolve")
    )


def _scales(ksp: Any) -> bool:
    return native.has("KSPGetDiagonalScale") and native.flag("KSPGetDiagonalScale", ksp)


def allow_no_norm(ksp: Any) -> None:
    """Multigrid asks its inner solvers to compute no norm, which a Python KSP would refuse."""
    PETSc = petsc()
    if native.has("KSPSetSupportedNorm"):
        native.call(
            "KSPSetSupportedNorm", ksp, PETSc.KSP.NormType.NONE, PETSc.PC.Side.LEFT, native.integer(1)
        )


def switch_scaling_off(ksp: Any) -> None:
    """It would change which x is the shortest. We equilibrate in a way that does not."""
    if _scales(ksp):
        native.call("KSPSetDiagonalScale", ksp, 0)


def disarm(ksp: Any) -> None:
    """In the KSP's set-up. A PC that is harmless stays in its place, where its owner expects to find it."""
    switch_scaling_off(ksp)
    pc, A = ksp.getPC(), ksp.getOperators()[0]
    if pc.getType() == "eisenstat":  # a trick to apply SSOR cheaply, and nothing without its hooks
        pc.setType("sor")
    if _has_hooks(pc) or (pc.getType() == "none" and (A.getNullSpace() or A.getTransposeNullSpace())):
        stand_in = petsc().PC().createPython(StandIn(pc), ksp.getComm())
        stand_in.setOptionsPrefix(pc.getOptionsPrefix())
        stand_in.setOperators(*pc.getOperators())
        if dm := pc.getDM():
            stand_in.setDM(dm)
        ksp.setPC(stand_in)


def interference(ksp: Any) -> str | None:
    """What was switched on after the set-up, and has already acted."""
    if _has_hooks(pc := ksp.getPC()):
        return f"The PC {pc.getType()} changes the system, and must be chosen before the KSP is first set up"
    return "Diagonal scaling changes which x is the shortest. Switch it off" if _scales(ksp) else None
