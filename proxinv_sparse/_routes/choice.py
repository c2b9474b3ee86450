"""Which ways to take the step are tried, and in what order: cheap first, with something to escalate to."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import inf

import numpy as np
from numpy import ndarray

from .._algebra.matrix import Matrix, without_zeros
from .._algebra.operator import Operator
from .._krylov.stepper import PreconditionerSource
from .._preconditioners import preconditioners
from .._runtime.budget import Budget
from .._runtime.lazy import lazy
from . import costs
from .costs import Fill

# A trial of plain CG is not worth starting with fewer iterations, nor continuing with more.
_SHORTEST_TRIAL, _LONGEST_TRIAL = 40, 3000
# Nor ahead of a route that is quicker than this, where a failed trial loses more than a good one gains.
_WORTH_A_TRIAL_SECONDS = 0.01
# Null vectors that a route will collect before it gives way to one that needs no basis.
LARGEST_BASIS = 256
_BASIS_LIMITS = {"cg": 32, "direct": 32, "amg": LARGEST_BASIS}
# An operator is assembled, when all else fails, only if that takes no more products than this.
_ASSEMBLY_PRODUCTS = 5000
# Where a square factor is quicker than this, so is the augmented one, which is the surer.
_WORTH_NUDGING_SECONDS = 0.05


@dataclass(frozen=True)
class Preferences:
    inner: str = "auto"
    general: bool = False  #: do not use the energy form
    nearby: Matrix | None = None  #: a matrix near M
    approximate_inverse: Operator | None = None
    near_null_space: ndarray | None = None
    truncates: bool = False  #: singular values that are not rounding may have to be dropped


@dataclass(frozen=True)
class Plan:
    name: str  #: with the patience, what tells this attempt from the others
    inner: str
    seconds: float = 0.0
    last_resort: bool = False  #: sturdy, but no more precise than what came before it
    borrows: bool = False  #: its preconditioner was not made from M itself


@dataclass(frozen=True)
class KrylovPlan(Plan):
    energy: bool = False
    preconditioners: Callable[[Budget], PreconditionerSource] | None = None
    patience: float = inf
    basis_limit: int = 0  #: 0 keeps to the row space without a basis, which only plain CGLS can do
    graph: Callable[[], Matrix] | None = None  #: whose components may each carry a constant null vector


@dataclass(frozen=True)
class SquarePlan(Plan):
    pass


@dataclass(frozen=True)
class AugmentedPlan(Plan):
    pass


@dataclass(frozen=True)
class AssemblyPlan(Plan):
    """Find an operator's entries, and go on with the plans for that matrix."""


class Chooser:
    def __init__(self, operator: Operator, preferences: Preferences) -> None:
        self.operator, self.preferences = operator, preferences
        self.semidefinite = not preferences.general and operator.semidefinite_diagonal is not None
        self.wide = operator.shape[0] < operator.shape[1]
        self.square = operator.shape[0] == operator.shape[1]

    def plans(self, columns: int) -> Iterator[Plan]:
        inner, operator = self.preferences.inner, self.operator
        for plan in self._with_given_preconditioner(columns):
            yield replace(plan, borrows=True)
        if not isinstance(operator, Matrix):
            yield from self._matrix_free()
        elif inner == "auto":
            yield from self._automatic(operator, columns)
        elif inner == "direct":
            yield from self._direct(operator, columns)
        elif inner == "amg":
            if self.semidefinite:
                yield self._multigrid(operator, energy=True)
            yield self._multigrid(operator, energy=False)
            yield from (
                self._plain() if self.preferences.truncates else [replace(self._cgls(), last_resort=True)]
            )
        else:
            yield from self._plain()

    def tall(self, operator: Operator) -> Operator:
        return operator.adjoint if self.wide else operator

    def gram(self, matrix: Matrix) -> Matrix:
        return preconditioners.gram(matrix.adjoint if self.wide else matrix)

    @lazy
    def multigrid_builder(self) -> preconditioners.Builder:
        # The caller's vectors have the length of x, and a wide matrix is preconditioned on the other side.
        return preconditioners.multigrid(None if self.wide else self.preferences.near_null_space)

    @lazy
    def square_fill(self) -> Fill:
        assert isinstance(self.operator, Matrix)
        return Fill(self.operator)

    @lazy
    def augmented_fill(self) -> Fill:
        assert isinstance(self.operator, Matrix)
        return Fill(self.operator, augmented=True)

    def _automatic(self, matrix: Matrix, columns: int) -> Iterator[Plan]:
        fill = self.square_fill if self.square else self.augmented_fill
        suits_multigrid = self.semidefinite or self._gradient_like(matrix)
        if fill.is_costly_to_know and not (self.square or suits_multigrid):
            yield replace(self._cgls(), patience=2.0 * _SHORTEST_TRIAL)
        direct = fill.seconds(columns, solves=1 if self.square else 5) if fill.fits else inf
        iteration = costs.iteration_seconds(matrix, columns) * (1 if self.semidefinite else 2)
        multigrid = costs.multigrid_seconds(matrix, columns) if suits_multigrid else inf
        if self.semidefinite and self.preferences.near_null_space is None and _is_a_system(matrix):
            multigrid *= 4
        # A fill that is only guessed may be far too great, and so earns less patience.
        limit = _LONGEST_TRIAL * (3 if fill.is_counted else 1)
        patience = _trial_patience(min(direct, multigrid), iteration, limit)
        slow = not patience or (
            self.semidefinite and costs.least_iterations(matrix, lambda: fill.depth) > patience
        )
        if not slow:
            yield replace(self._energy_cg() if self.semidefinite else self._cgls(), patience=patience)
        if multigrid < direct:
            plan = self._multigrid(matrix, self.semidefinite)
            yield replace(plan, seconds=multigrid, patience=max(30.0, direct / (6 * iteration)))
        elif not self.square and direct > 1 + 10 * costs.multigrid_seconds(matrix, columns):
            # A long shot, but smoothing alone copes with the uneven columns of a regression.
            plan = self._multigrid(matrix, energy=False)
            yield replace(plan, patience=min(direct / (50 * iteration), _LONGEST_TRIAL / 6))
        yield from self._direct(matrix, columns, must_fit=True)
        if direct <= multigrid < inf:
            yield replace(self._multigrid(matrix, self.semidefinite), last_resort=True)
        for plan in self._plain():
            yield replace(plan, last_resort=True)

    def _gradient_like(self, matrix: Matrix) -> bool:
        """Short rows that mostly sum to zero, so that the Gram matrix is a Laplacian."""
        tall = matrix.adjoint if self.wide else matrix
        if self.square or tall.csr.nnz > 5 * tall.shape[0]:
            return False
        sums = tall.apply(np.ones((tall.shape[1], 1), tall.dtype))
        return bool(abs(sums).sum() < 0.1 * tall.absolute_sum)

    def _direct(self, matrix: Matrix, columns: int, must_fit: bool = False) -> Iterator[Plan]:
        if self.square and (not must_fit or self.square_fill.fits):
            seconds = self.square_fill.seconds(columns, solves=1) if must_fit else 0.0
            yield SquarePlan("square", "direct", seconds)
            if self.semidefinite:
                yield replace(
                    self._preconditioned("shifted", "direct", lambda: matrix, True), seconds=seconds
                )
            elif seconds > _WORTH_NUDGING_SECONDS and not self.preferences.truncates:
                yield KrylovPlan(
                    "nudged",
                    "direct",
                    seconds,
                    borrows=True,
                    patience=_SHORTEST_TRIAL,
                    basis_limit=8,
                    preconditioners=lambda budget: preconditioners.nudged(matrix, budget),
                )
        if not must_fit:
            yield AugmentedPlan("augmented", "direct")
        elif self.augmented_fill.fits:
            seconds = self.augmented_fill.seconds(columns, solves=10)
            patience = _trial_patience(seconds, 2 * costs.iteration_seconds(matrix, columns), _LONGEST_TRIAL)
            if patience and self.square and not self.preferences.truncates:
                yield replace(self._cgls(), patience=patience)
            yield AugmentedPlan("augmented", "direct", seconds)

    def _plain(self) -> Iterator[KrylovPlan]:
        if self.semidefinite:
            yield self._energy_cg()
        yield replace(self._cgls(), last_resort=self.semidefinite)
        if self.preferences.truncates:
            yield replace(self._cgls(), name="truncated", basis_limit=_BASIS_LIMITS["amg"])

    def _matrix_free(self) -> Iterator[Plan]:
        inner = self.preferences.inner
        assembly = AssemblyPlan("assembly", inner)
        if inner in ("amg", "direct"):
            yield assembly
        elif inner == "auto" and min(self.operator.shape) <= _ASSEMBLY_PRODUCTS:
            for plan in self._plain():
                yield replace(plan, patience=max(_LONGEST_TRIAL / 3, 2.0 * min(self.operator.shape)))
            yield assembly
            yield replace(self._cgls(), last_resort=True)
        else:
            yield from self._plain()

    def _with_given_preconditioner(self, columns: int) -> Iterator[Plan]:
        nearby, inverse = self.preferences.nearby, self.preferences.approximate_inverse
        if nearby is not None:
            for energy in (True, False):
                if not energy or (self.semidefinite and nearby.semidefinite_diagonal is not None):
                    yield self._from_nearby(nearby, energy, columns)
        if inverse is not None:
            limit = _BASIS_LIMITS["amg"]
            if self.semidefinite and inverse.semidefinite_diagonal is not None:
                alone = preconditioners.from_map(inverse.apply)
                yield KrylovPlan(
                    "given", "cg", energy=True, preconditioners=lambda _: alone, basis_limit=limit
                )
            if not self.semidefinite or inverse.semidefinite_diagonal is None:
                squared = self.squared_inverse(inverse)
                yield KrylovPlan("given squared", "cg", preconditioners=lambda _: squared, basis_limit=limit)

    def squared_inverse(self, inverse: Operator) -> PreconditionerSource:
        wide = self.tall(inverse)
        return preconditioners.from_map(lambda G: wide.apply(wide.adjoint.apply(G)))

    def _from_nearby(self, nearby: Matrix, energy: bool, columns: int) -> Plan:
        source = nearby if energy else self.gram(nearby)
        inner = self.preferences.inner
        if inner in ("auto", "cg"):
            fill = Fill(source)
            # Multigrid does poorly on the square of anything but a gradient.
            multigrid = (
                costs.multigrid_seconds(source, columns) if energy or self._gradient_like(nearby) else inf
            )
            inner = "direct" if fill.fits and fill.seconds(columns, solves=30) < multigrid else "amg"
        shift = _missing_shift(self.operator, nearby) if energy else 0.0
        plan = self._preconditioned(f"nearby {inner}", inner, lambda: source, energy, shift)
        return replace(plan, basis_limit=_BASIS_LIMITS["amg"])

    def _multigrid(self, matrix: Matrix, energy: bool) -> KrylovPlan:
        return self._preconditioned("multigrid", "amg", lambda: matrix if energy else self._own_gram, energy)

    @lazy
    def _own_gram(self) -> Matrix:
        assert isinstance(self.operator, Matrix)
        return self.gram(self.operator)

    def _preconditioned(
        self, name: str, inner: str, source: Callable[[], Matrix], energy: bool, shift: float = 0.0
    ) -> KrylovPlan:
        build = self.multigrid_builder if inner == "amg" else preconditioners.factored
        return KrylovPlan(
            f"{name} {'energy' if energy else 'gram'}",
            inner,
            energy=energy,
            graph=source,
            preconditioners=lambda budget: build(source(), shift, budget),
            basis_limit=_BASIS_LIMITS[inner],
        )

    def _energy_cg(self) -> KrylovPlan:
        plan = KrylovPlan("energy", "cg", energy=True, basis_limit=_BASIS_LIMITS["cg"])
        matrix = self.operator
        if not isinstance(matrix, Matrix):
            return plan
        diagonal = without_zeros(matrix.diagonal.real)
        if diagonal.max() > 10 * diagonal.min():
            plan = replace(plan, preconditioners=lambda _: preconditioners.jacobi(diagonal))
        return replace(plan, graph=lambda: matrix)

    def _cgls(self) -> KrylovPlan:
        return KrylovPlan("cgls", "cg")


def _trial_patience(alternative_seconds: float, iteration_seconds: float, limit: float) -> float:
    """The iterations that plain CG may take ahead of another route, or 0 if it is not worth a trial."""
    patience = min(alternative_seconds / iteration_seconds, limit)
    return patience if patience >= _SHORTEST_TRIAL and alternative_seconds > _WORTH_A_TRIAL_SECONDS else 0.0


def _missing_shift(operator: Operator, nearby: Matrix) -> float:
    """The constant's energy in M, if `nearby` all but lacks it, as a stiffness lacks the mass term."""
    ones = np.ones((nearby.shape[0], 1), operator.dtype)
    wanted, own = (A.apply(ones).real.mean() / A.norm for A in (operator, nearby))
    return float(wanted * nearby.norm) if wanted > max(100 * own, 1e-11) else 0.0


def _is_a_system(matrix: Matrix) -> bool:
    """Couplings that far outweigh the diagonal, as in elasticity, where constants are a poor coarse space."""
    return bool(matrix.absolute_sum > 3 * np.sum(matrix.diagonal.real))
