"""Which solvers apply to a system.

They come in stages, and the chooser takes the cheapest of the first stage.

1. The caller's preconditioner, or the set-up from before an update.
2. The iterations that suit the kind of matrix, and its factor.
3. Factors that cost more, and cope with more.
4. Iterations that need nothing of M: CG on the normal equations of a square matrix.
"""

from collections.abc import Iterator

from .._algebra.normal_form import filled
from .._preconditioners import PRECONDITIONERS, SQUARE_PRECONDITIONERS
from .._preconditioners.curl import EdgeMultigrid
from .._preconditioners.jacobi import UNEVEN
from .._preconditioners.pivots import Pivots
from .._runtime.lazy import lazy
from .assembled import FoundEntries
from .cg import (
    FEW_NULL_VECTORS,
    MANY_NULL_VECTORS,
    RIGID_MOTIONS,
    PlainCG,
    PreconditionedCG,
    SketchedCG,
    unevenness,
)
from .factors import AugmentedFactor, NormalFactor, RectangularFactor, ShiftedFactor, SquareFactor
from .petsc import with_petsc
from .solver import Solver
from .spread_factors import spread_factors
from .square_krylov import KrylovOnMatrix, PlainBiCGStab
from .supplied import supplied
from .system import System

SUPPLIED, USUAL, FALLBACK, LAST_RESORT = range(4)
Staged = list[tuple[int, Solver]]

_ITERATIVE = tuple(kind for kind in PRECONDITIONERS if kind.inner != "direct")


class Rules:
    """Each list is made when it is first needed, and then kept, so that solves share their set-ups."""

    def __init__(
        self, system: System, entries: FoundEntries | None = None, only_supplied: bool = False
    ) -> None:
        self.system, self._entries, self._only_supplied = system, entries, only_supplied

    def _asked(self, staged: Iterator[tuple[int, Solver]]) -> Staged:
        inner = self.system.options.inner
        return [] if self._only_supplied else [pair for pair in staged if inner in ("auto", pair[1].inner)]

    @lazy
    def supplied(self) -> Staged:
        return [(SUPPLIED, solver) for solver in supplied(self.system)]

    @lazy
    def factors(self) -> Staged:
        system = self.system
        if system.operator.space.is_distributed:
            stages = zip((USUAL, FALLBACK), spread_factors(system.normal_form), strict=True)
            return self._asked((stage, solver) for stage, solvers in stages for solver in solvers)
        if system.matrix is None:
            is_sought = system.options.inner != "cg" and not system.operator.is_only_real_linear
            return [(USUAL, self._entries)] if self._entries and is_sought else []
        return self._asked(_factors(system))

    @lazy
    def iterations(self) -> Staged:
        system, inner = self.system, self.system.options.inner
        if inner == "direct" or self._only_supplied:
            return []
        if system.square and not (system.operator.has_adjoint or system.truncates):
            return [(USUAL, PlainBiCGStab(system))]
        # A basis or a matrix would combine its vectors with complex weights.
        if system.operator.is_only_real_linear:
            return [(USUAL, PlainCG(system, energy=False))]
        form = system.normal_form
        suited = self._asked((USUAL, solver) for solver in _suited(form, form.semidefinite))
        plain = list(_on_normal_equations(system, is_usual=not (form.semidefinite or inner == "amg")))
        return suited + (plain if inner != "amg" or system.matrix is not None else [])

    @lazy
    def if_indefinite(self) -> Staged:
        """For a matrix that only looked semidefinite."""
        return self._asked(
            (USUAL, solver) for solver in _suited(self.system.normal_form, energy=False) if not solver.energy
        )


def _factors(system: System) -> Iterator[tuple[int, Solver]]:
    matrix, rescaled = system.operator.entries, system.rescaled
    if system.square:
        is_shared = (matrix.is_hermitian or matrix.is_symmetric) and not system.truncates
        yield FALLBACK if is_shared and system.has_sparse_null else USUAL, SquareFactor(system)
        if is_shared:
            yield USUAL if system.has_sparse_null else FALLBACK, ShiftedFactor(system)
    else:
        yield USUAL, NormalFactor(system)
        if not system.truncates:
            yield FALLBACK, RectangularFactor(system)
    yield FALLBACK if system.square else USUAL, AugmentedFactor(rescaled)
    if rescaled is not system:
        yield FALLBACK, AugmentedFactor(system, awaits=True)


def _suited(system: System, energy: bool) -> Iterator[Solver]:
    """The iterations that make use of what kind of matrix M is."""
    matrix, inner = system.matrix, system.options.inner
    yield from with_petsc(system, energy)
    if energy:
        if system.operator.by_rows is None:
            yield PlainCG(system, energy, FEW_NULL_VECTORS if system.truncates else RIGID_MOTIONS)
        elif matrix is not None and not system.has_sparse_null:
            yield from (PreconditionedCG(system, kind, energy) for kind in _ITERATIVE)
        if matrix is not None and not system.truncates:
            yield PlainCG(system, energy, awaits=not (system.has_sparse_null and inner == "cg"))
    if matrix is None:
        if not (system.truncates or system.operator.space.is_distributed):
            yield SketchedCG(system)
    elif not system.square:
        is_uneven = not system.truncates and unevenness(system) > UNEVEN
        yield from (
            PreconditionedCG(system, kind, False) for kind in _ITERATIVE if kind.needs_couplings or is_uneven
        )
    elif not system.truncates and (inner != "cg" or system.has_sparse_null):
        whole, near_null = filled(matrix), system.options.near_null_space
        kinds = SQUARE_PRECONDITIONERS if not energy else (Pivots,) if system.has_sparse_null else ()
        yield from (KrylovOnMatrix(system, kind(whole, near_null)) for kind in kinds if kind.suits(whole))
        if system.has_sparse_null and EdgeMultigrid.suits(matrix):
            yield KrylovOnMatrix(system, EdgeMultigrid(matrix, system.gradient))


def _on_normal_equations(system: System, is_usual: bool) -> Iterator[tuple[int, Solver]]:
    rescaled, inner, stage = system.rescaled, system.options.inner, USUAL if is_usual else LAST_RESORT
    if inner == "amg" and system.square and system.matrix is not None:
        yield from (
            (FALLBACK, PreconditionedCG(rescaled, kind, False)) for kind in _ITERATIVE if kind.inner == "amg"
        )
    # An operator's columns share their search only beside a basis.
    is_shared = system.matrix is None and not (system.truncates or system.options.sigma_min)
    yield stage, PlainCG(rescaled, False, is_shared * RIGID_MOTIONS)
    if rescaled is not system:
        yield stage, PlainCG(system, energy=False, awaits=True)
    if system.truncates:  # values under the cut that are not rounding need a basis
        with_basis = PlainCG(system, False, MANY_NULL_VECTORS)
        with_basis.is_decisive = True  # a preconditioner's probe may remove such values and not report them
        yield LAST_RESORT if inner == "auto" else FALLBACK, with_basis
