"""Iterations with a preconditioner that was not made from M: the caller's, or that of M's earlier values."""

from collections.abc import Iterator

import numpy as np

from .._algebra.matrix import Matrix, without_zeros
from .._algebra.operator import Operator
from .._krylov.bicgstab import BiCGStab
from .._krylov.square import SquareStepper
from .._preconditioners import PRECONDITIONERS
from .._preconditioners.normal import normal_matrix
from .._preconditioners.preconditioner import Preconditioner, Prepared, Work
from .._proximal.setup import Reusable, Setup
from .._runtime.budget import Budget, Trial
from .._runtime.lazy import lazy
from .cg import CG, FEW_NULL_VECTORS, MANY_NULL_VECTORS, is_gradient_like
from .solver import Cost, Solver
from .system import SolverOptions, System

# The caller's preconditioner gets this many iterations before it is weighed against our own solvers.
_BENEFIT_OF_THE_DOUBT = 60
# What probe and data take with a nearby matrix's factor, and the more with multigrid on it or its square.
_NEARBY_ITERATIONS, _INEXACT_SLOWDOWN, _SQUARED_SLOWDOWN = 40, 2.5, 100
# Values that have drifted apart by this factor cost a hierarchy more iterations than a new one is worth.
_MOST_DRIFT = 1.5


def supplied(system: System) -> list[Solver]:
    """In the order in which they are tried."""
    options, found = system.options, list[Solver]()
    if system.square and not system.operator.has_adjoint:
        inverse = options.approximate_inverse
        return (
            [InverseOnMatrix(system, inverse)]
            if inverse
            else [NearbyFactor(system, options.nearby)]
            if options.nearby
            else []
        )
    if options.reusable is not None and _may_serve(options.reusable, system):
        found.append(Reused(system, options.reusable))
    if options.nearby is not None:
        if system.semidefinite and options.nearby.semidefinite_diagonal is not None:
            found.append(FromNearbyMatrix(system, options.nearby, energy=True))
        found.append(FromNearbyMatrix(system, options.nearby, energy=False))
    if (inverse := options.approximate_inverse) is not None:
        energy = system.semidefinite and inverse.semidefinite_diagonal is not None
        if system.square and not (energy or system.truncates):
            found.append(InverseOnMatrix(system, inverse))
        found.append(ApproximateInverse(system, inverse, energy))
    if options.of_normal is not None and options.of_normal.shape[0] == min(system.operator.shape):
        found.append(OfNormalEquations(system, options.of_normal))
    return found


def _may_serve(old: Reusable, system: System) -> bool:
    """A hierarchy is quick to rebuild, so it is not even tried where the diagonal shows that it has aged."""
    if old.energy and not system.semidefinite:
        return False
    if old.diagonal is None or (diagonal := system.operator.semidefinite_diagonal) is None:
        return True
    changes = np.log(without_zeros(diagonal) / without_zeros(old.diagonal))
    return bool(np.ptp(np.quantile(changes, [0.01, 0.99])) <= np.log(_MOST_DRIFT))


class _Supplied(Solver):
    inner, is_user_supplied = "cg", True

    @property
    def strength(self) -> float:
        return -1

    def costs(self, columns: int, budget: Budget) -> Iterator[Cost]:
        yield Cost(0.0, iteration_seconds=3 * self.system.product_seconds)

    def trial(self, against_rivals: Trial) -> Trial:
        return lambda spent, predicted: spent < _BENEFIT_OF_THE_DOUBT or against_rivals(spent, predicted)


class _SuppliedCG(_Supplied, CG):
    basis_pays = MANY_NULL_VECTORS


class Reused(_SuppliedCG):
    def __init__(self, system: System, old: Reusable) -> None:
        super().__init__(system, old.energy)
        self._old, self.inner, self.method = old, old.inner, old.method

    def preconditioner(self, columns: int, budget: Budget) -> Prepared:
        return self._old.prepared

    def trial(self, against_rivals: Trial) -> Trial:
        return lambda spent, _: spent < self._old.most_iterations

    def reusable(self, setup: Setup, budget: Budget) -> Reusable:
        """An aged set-up is still judged against what it took when new."""
        return self._old


class FromNearbyMatrix(_SuppliedCG):
    def __init__(self, system: System, nearby: Matrix, energy: bool) -> None:
        super().__init__(system, energy)
        self._nearby = nearby.oriented(system.wide)

    @lazy
    def _source(self) -> Matrix:
        return self._nearby if self.energy else normal_matrix(self._nearby)

    def graph(self) -> Matrix:
        return self._source

    def preconditioner(self, columns: int, budget: Budget) -> Prepared | None:
        smooth = self.energy or is_gradient_like(self._nearby)
        kind = cheapest_preconditioner(self.system, self._source, smooth, budget)
        prepared = kind.build(
            _missing_shift(self.system.operator, self._source) if self.energy else 0.0, budget
        )
        self.inner = kind.inner
        self.named(f"{kind.words} of a nearby matrix")
        return prepared


class ApproximateInverse(_SuppliedCG):
    def __init__(self, system: System, inverse: Operator, energy: bool) -> None:
        super().__init__(system, energy)
        self._inverse, self.method = inverse, f"CG with {_name_of(inverse)}"
        # Where plain CG could do without a basis, each null vector is a solve lost.
        self.basis_pays = FEW_NULL_VECTORS if energy and system.matrix is None else MANY_NULL_VECTORS

    def graph(self) -> None:
        return None

    def preconditioner(self, columns: int, budget: Budget) -> Prepared:
        inverse = self._inverse
        return Prepared.of_map(inverse.apply) if self.energy else squared(inverse.oriented(self.system.wide))


class InverseOnMatrix(_Supplied):
    basis_pays = FEW_NULL_VECTORS

    def __init__(self, system: System, inverse: Operator) -> None:
        super().__init__(system)
        self._inverse, self.method = inverse, f"BiCGStab with {_name_of(inverse)}"

    def setup(self, columns: int, trial: Trial, budget: Budget) -> SquareStepper:
        sides = (Prepared.of_map(one.apply) for one in (self._inverse, self._inverse.adjoint))
        return SquareStepper(BiCGStab, self.system.operator, next(sides), next(sides), trial=trial)


class NearbyFactor(_Supplied):
    """For an operator that has no adjoint, and so no normal equations."""

    inner, method, basis_pays = "direct", "BiCGStab with a sparse factor of a nearby matrix", FEW_NULL_VECTORS

    def __init__(self, system: System, nearby: Matrix) -> None:
        super().__init__(system)
        self._nearby = System(nearby, SolverOptions())

    def setup(self, columns: int, trial: Trial, budget: Budget) -> SquareStepper:
        scaling = self._nearby.scaling
        assert scaling is not None
        factor = self._nearby.elimination.first_stable(
            lambda one: one.factor(one.pattern.matrix, None, budget), budget
        )
        prepared = Prepared.of_map(lambda B: factor.solve(B, False, (scaling.rows, scaling.columns)))
        return SquareStepper(BiCGStab, self.system.operator, prepared, prepared, trial=trial)


class OfNormalEquations(_SuppliedCG):
    """A semidefinite operator is near (MᴴM)⁻¹, and any other is an N that makes M N well conditioned."""

    def __init__(self, system: System, given: Operator) -> None:
        super().__init__(system, energy=False)
        self._given = given
        self.named(_name_of(given))

    def preconditioner(self, columns: int, budget: Budget) -> Prepared | None:
        system, given = self.system, self._given
        if given.entries is None:
            return squared(given) if given.semidefinite_diagonal is None else Prepared.of_map(given.apply)
        damping = (system.options.sigma_min / system.operator.norm) ** 2 * given.norm
        return cheapest_preconditioner(system, given.entries, True, budget).build(damping, budget)


def _name_of(preconditioner: Operator) -> str:
    return getattr(preconditioner, "words", "the caller's preconditioner")


def squared(inverse: Operator) -> Prepared:
    return Prepared.of_map(lambda G: inverse.apply(inverse.adjoint.apply(G)))


def cheapest_preconditioner(system: System, A: Matrix, smooth: bool, budget: Budget) -> Preconditioner:
    """Multigrid or a factor of A, as `inner` says. A is `smooth` unless it squares a rough matrix."""
    asked, near_null = (
        system.options.inner,
        None if system.wide else system.options.near_null_space,
    )
    allowed = (asked,) if asked in ("amg", "direct") else ("amg", "direct")
    kinds = [kind(A, near_null) for kind in PRECONDITIONERS if kind.inner in allowed]

    def seconds(kind: Preconditioner, work: Work) -> float:
        slowdown = 1 if kind.inner == "direct" else _INEXACT_SLOWDOWN if smooth else _SQUARED_SLOWDOWN
        iteration = work.application_seconds + system.product_seconds
        return work.set_up_seconds + iteration * _NEARBY_ITERATIONS * slowdown

    best, least = kinds[0], np.inf
    for kind in kinds if len(kinds) > 1 else ():
        for work in kind.works(budget):
            if not seconds(kind, work) < least:
                break
        else:
            best, least = kind, seconds(kind, work)
    return best


def _missing_shift(operator: Operator, nearby: Matrix) -> float:
    """The constant's energy in M, if `nearby` all but lacks it, as a stiffness lacks the mass term."""
    ones = np.ones((nearby.shape[0], 1), operator.dtype)
    wanted, own = (A.apply(ones).real.mean() / A.norm for A in (operator, nearby))
    return float(wanted * nearby.norm) if wanted > max(100 * own, 1e-11) else 0.0
