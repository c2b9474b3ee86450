"""Find an operator's entries from its products, so that the solvers of a matrix can serve it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NoReturn, cast

from .._algebra.blocks import block_cost
from .._algebra.matrix_free import MatrixFree
from .._algebra.recovery.glance import Glance, glance
from .._algebra.recovery.pattern import expected_products
from .._algebra.recovery.recovered import Recovered, by_columns, by_search
from .._algebra.status import NoAdjoint, RouteFailed
from .._runtime.budget import Budget, Trial
from .._runtime.lazy import lazy
from .._runtime.once import Once
from .solver import OUT_OF_THE_QUESTION, Cost, Solver
from .system import System

# Unasked, entries are sought only if that takes no more products than this.
_MOST_PRODUCTS = 5000
# On a dense operator, CG gets at least this many iterations first.
_LEAST_PRODUCTS = 1000
# In products: about the shortest search, the set-up that follows it, and the solve for one column.
_SHORTEST_SEARCH, _SET_UP, _COLUMN = 50, 50, 15
# What a search and a set-up take however small the operator is.
_FIXED_SECONDS = 0.011


class FoundEntries(Solver):
    """It takes no step itself. The driver goes on with the solvers of its `findings`."""

    inner, method = "direct", "entries found from products"

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._once = Once()

    @property
    def _tall(self) -> MatrixFree:
        """Its rows are the shorter, and its columns the fewer."""
        return cast(MatrixFree, self.system.tall)

    @lazy
    def _seen(self) -> Glance:
        return glance(self._tall)

    @property
    def _most_products(self) -> int:
        width = self._tall.shape[1]
        return min(width, _MOST_PRODUCTS) if self.system.options.inner == "auto" else width

    @property
    def _searches(self) -> bool:
        return self._seen.is_sparse and expected_products(self._tall, self._seen) < self._most_products

    def costs(self, columns: int, budget: Budget) -> Iterator[Cost]:
        product, width = self.system.product_seconds, self._tall.shape[1]
        solve = _FIXED_SECONDS + product * (_SET_UP + _COLUMN * block_cost(columns))
        yield Cost(solve + product * _SHORTEST_SEARCH, is_final=False)
        if not self._searches and width > self._most_products:
            yield OUT_OF_THE_QUESTION
        elif self._seen.is_sparse:
            yield Cost(solve + product * min(width, expected_products(self._tall, self._seen)))
        else:
            yield Cost(max(_LEAST_PRODUCTS, 2 * width) * 2 * product * (1 + block_cost(columns)))

    def setup(self, columns: int, trial: Trial, budget: Budget) -> NoReturn:
        raise NotImplementedError

    def findings(self, budget: Budget) -> Iterator[tuple[Recovered, System]]:
        """The entries from a search, and then, if it may have missed some, those of every column.

        Entries that are not the operator's to rounding only precondition it.
        """
        tall, most, found = self._tall, self._most_products, None

        def made(find: Callable[[], Recovered]) -> tuple[Recovered, System] | None:
            try:
                found, options = (
                    find().oriented(self.system.wide),
                    self.system.options.without_preconditioners(),
                )
            except (RouteFailed, NoAdjoint):
                return None
            if found.is_faithful:
                return found, System(found.matrix, options)
            # Without the shift, what is missing could leave a semidefinite matrix indefinite.
            nearby = found.matrix.shifted(found.uncertainty) if self.system.semidefinite else found.matrix
            return found, System(self.system.operator, replace(options, nearby=nearby))

        if self._searches:
            found = self._once(
                "search", partial(made, partial(by_search, tall, self._seen, most, budget)), budget
            )
        if found is not None:
            yield found
        if (found is None or not found[0].is_complete) and tall.shape[1] <= most:
            found = self._once(
                "columns", partial(made, partial(by_columns, tall, self._seen, budget)), budget
            )
            yield from [found] if found else []

    def as_system(self, budget: Budget) -> System:
        """One with entries. Raises `RouteFailed`."""
        if self.system.matrix is not None:
            return self.system
        for found, system in self.findings(budget):
            if found.is_faithful:
                return system
        raise RouteFailed
