"""Run the iteration on zero data from a random start, to learn what the data might not reveal.

The limit is the start's projection on the null space. A standard normal start has a part of size about
1 along every singular vector, so if it all but vanishes, CG has met every small singular value and its
Ritz values bound them. Otherwise what remains is a null vector.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.margins import ROUNDING_CUT, VANISHED
from .._algebra.matrix import without_zeros
from .._algebra.space import Space
from .._algebra.status import CROWDED, TOO_SLOW, NotSemidefinite, RouteFailed
from .._algebra.step import Candidate, Projector, Rule
from .._krylov.stepper import CGStepper
from .._preconditioners.jacobi import UNEVEN
from .._proximal.loop import Iterate, proximal_loop, steps_with
from .._runtime.budget import Budget, OutOfTime
from .._runtime.lazy import lazy
from .is_null import Cut

MOST_STEPS = 8
# A step aims this far inside each test that follows it, which is made on a fresh residual.
_INSIDE, _ENERGY_INSIDE = 0.9, 0.5


@dataclass(frozen=True)
class Probed:
    null_vectors: ndarray  #: the columns that did not vanish
    smallest_ritz: float  #: of a probe with one column
    iterations: int


@dataclass(frozen=True)
class Prober:
    stepper: CGStepper  #: on the energy or the primal system
    cut: Cut
    is_weighted: bool = True  #: whether a semidefinite matrix is judged after scaling by its diagonal

    @property
    def energy_form(self) -> bool:
        return self.stepper.power == 1

    @property
    def space(self) -> Space:
        return self.stepper.operator.space

    @lazy
    def _diagonal(self) -> ndarray | None:
        """Where it is uneven enough to weigh by."""
        diagonal = (
            self.stepper.operator.semidefinite_diagonal if self.energy_form and self.is_weighted else None
        )
        if diagonal is None or self.cut.is_given:
            return None
        diagonal = without_zeros(diagonal, self.space)
        return diagonal if self.space.largest(diagonal) > UNEVEN * self.space.least(diagonal) else None

    @lazy
    def weights(self) -> ndarray | None:
        diagonal = self._diagonal
        return None if diagonal is None else np.sqrt(diagonal / self.space.largest(diagonal))[:, None]

    def in_energy(self, singular_value: float) -> float:
        """The matching eigenvalue of the step's matrix."""
        return singular_value if self.energy_form else singular_value**2

    @lazy
    def shift(self) -> float:
        """Small enough for a step to keep what is null and to remove the rest."""
        weakest = 1.0 if self.weights is None else self.space.least(self.weights) ** 2
        return self.in_energy(ROUNDING_CUT / 4 * self.cut.norm) * weakest

    def squares(self, Z: ndarray) -> ndarray:
        Z = Z if self.weights is None else Z * self.weights
        return self.space.dots(Z, Z)

    def energies(self, Z: ndarray) -> ndarray:
        image = self.stepper.operator.apply(Z)
        return self.space.dots(Z if self.energy_form else image, image)

    def deflated(self, basis: Projector) -> "Prober":
        left = basis if self.energy_form else None
        return replace(self, stepper=replace(self.stepper, null_space=basis, data_null_space=left))

    def starts(self, width: int, stream: str) -> ndarray:
        start, basis = self.stepper.operator.random(width, stream), self.stepper.null_space
        if self.weights is not None:
            start /= self.weights
        return start if basis is None else basis.remove(start)

    def run(
        self, start: ndarray, budget: Budget, aim: float, accept: float, by_residual: bool = False
    ) -> Probed:
        """Run until each column vanishes or has ‖M z‖ ≤ aim ‖z‖. At the rounding floor, `accept` will do.

        A semidefinite M is judged by zᴴM z, which falls twice as fast, unless `by_residual`.
        """
        basis, width = self.stepper.null_space, start.shape[1]
        iterate = Iterate(self.stepper.operator, None, start, precise=False)
        power = 2 if by_residual or not self.energy_form else 1
        found, smallest_ritz = [start[:, :0]], np.inf

        def schedule(k: int) -> tuple[float, Rule]:
            return self.shift, self._rule(iterate, aim**power, power)

        for k, step in enumerate(proximal_loop(iterate, self.stepper, schedule, budget)):
            if width == 1 and step.smallest_ritz is not None:
                smallest_ritz = min(smallest_ritz, step.smallest_ritz())
            if basis is not None:
                basis.remove(iterate.X)
            squares = self.squares(iterate.X)
            going = ~(squares <= VANISHED**2)
            if going.any():
                level = np.where(step.floored | (k > 1), accept, aim) ** power
                image = iterate.working_residual
                energies = -self.space.dots(iterate.X, image) if power == 1 else self.space.dots(image, image)
                if (going & (energies < -ROUNDING_CUT * self.cut.norm * squares)).any():
                    raise NotSemidefinite
                null = going & (energies <= level * squares)
                found.append(iterate.X[:, null])
                going &= ~null
            if not going.any():
                return Probed(np.ascontiguousarray(np.hstack(found)), smallest_ritz, int(iterate.spent.max()))
            if step.cut_short.any():
                raise cut_short(iterate, budget)
            if k == MOST_STEPS:
                break
            iterate.keep(np.flatnonzero(going))
        raise RouteFailed(CROWDED)

    def hidden_ritz(self, null_vector: ndarray, budget: Budget) -> float:
        """Search M z for a singular value that a null vector z hides. Returns the least Ritz value met.

        A value σ adds only σ to M z, beside the rounding of all of z. Fitting M z in turn leaves a gradient
        in which it stands as σ², and the values that count as zero fall far behind.
        """
        cut, operator = self.cut.kept, self.stepper.operator
        if self.energy_form:  # M z is itself a start, in which that value has gained on the null part
            image = operator.precise_product(null_vector)
            scale = (operator.shape[0] ** 0.5 / size) if (size := self.space.norm(image)) else 0.0
            return self.run(
                scale * image, budget, self.cut.null / 4, self.cut.null, by_residual=True
            ).smallest_ritz

        def settled(candidate: Candidate) -> ndarray:
            descent = candidate.descent
            assert descent is not None
            vanished = descent.misfit_squares <= (VANISHED * cut) ** 2
            return vanished | (descent.gradient_squares <= (2 * descent.gradient_noise()) ** 2)

        iterate = Iterate(operator, None, null_vector)
        step = next(steps_with(iterate, self.stepper, self.shift, Rule(settled), budget))
        if step.cut_short.any():
            raise cut_short(iterate, budget)
        if step.floored.any():
            raise RouteFailed(CROWDED)
        assert step.smallest_ritz is not None
        return step.smallest_ritz()

    def _rule(self, iterate: Iterate, level: float, power: int) -> Rule:
        # CGLS cannot fit the rounding in its right-hand side, so it must start afresh on reaching it.
        operator = self.stepper.operator
        unfitted = (4 * operator.rounding / operator.norm * iterate.residual_norm) ** 2
        largest = self.in_energy(1.5 * operator.norm) if power == self.stepper.power else 1.0

        def settled(candidate: Candidate) -> ndarray:
            descent = candidate.descent
            assert descent is not None
            if self.weights is None:  # ‖g‖² ≤ ‖H‖ energy rules most iterations out at no cost
                longest = (candidate.size + iterate.size[candidate.columns]) ** 2
                allowed = np.maximum(level * longest, unfitted[candidate.columns]) + largest * VANISHED**2
                if (descent.gradient_squares > largest * allowed).all():
                    return np.zeros(longest.size, bool)
            whole = candidate.columns.size == iterate.columns.size
            Z = candidate.delta + (iterate.X if whole else blocks.take(iterate.X, candidate.columns))
            squares = self.squares(Z)
            energies = descent.energy(Z) if power == self.stepper.power else descent.gradient_squares
            done = (squares <= (_INSIDE * VANISHED) ** 2) | (
                (energies <= _ENERGY_INSIDE * level * squares) & (candidate.iterations > 0)
            )
            return done if power == 1 else done | (energies <= unfitted[candidate.columns])

        return Rule(settled)


def cut_short(iterate: Iterate, budget: Budget) -> Exception:
    spent = budget.expired() or iterate.spent.max() >= budget.iterations
    return OutOfTime() if spent else RouteFailed(TOO_SLOW)
