"""Find an operator's entries, and go on with the routes for that matrix."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self, cast

from .._algebra.matrix_free import MatrixFree
from .._algebra.status import DROWNED
from .._runtime.budget import Budget
from .._runtime.memory import available_memory
from .certified import Certified
from .route import Attempt, Price, Route, block_cost
from .subject import Subject

# Unasked, an operator is assembled only if that takes no more products than this.
_MOST_PRODUCTS = 5000
# CG gets at least this many iterations first.
_LEAST_PRODUCTS = 1000
# An operator that rounds worse than this is not the matrix of its columns.
_FAITHFUL = 1e-14
_BYTES_PER_ENTRY = 200  # with the set-up that follows


class Assembly(Route):
    inner, words = "direct", "assembly"

    @classmethod
    def offered(cls, subject: Subject) -> Iterator[Self]:
        if subject.matrix is None:
            yield cls(subject)

    def serves(self, inner: str) -> bool:
        return inner in ("amg", "direct") or (
            inner == "auto" and min(self.subject.operator.shape) <= _MOST_PRODUCTS
        )

    def prices(self, columns: int, budget: Budget) -> Iterator[Price]:
        iterations = max(_LEAST_PRODUCTS, 2 * min(self.subject.operator.shape))
        yield Price(iterations * 2 * self.subject.product_seconds * (1 + block_cost(columns)))

    def prepare(self, attempt: Attempt) -> Certified:
        return next(self.certified(attempt))

    def stand_in(self, budget: Budget) -> Subject:
        operator = cast(MatrixFree, self.subject.operator)
        matrix = operator.assembled(available_memory() / _BYTES_PER_ENTRY, budget)
        return Subject(
            matrix, replace(self.subject.preferences, nearby=None, approximate_inverse=None, reusable=None)
        )

    def certified(self, attempt: Attempt) -> Iterator[Certified]:
        stand_in, operator = attempt.once(self, lambda: self.stand_in(attempt.budget)), self.subject.operator
        uncertainty = 0.0 if operator.rounding <= _FAITHFUL * operator.norm else 3 * operator.rounding

        def of_operator(found: Certified) -> Certified:
            drowned = uncertainty and found.smallest <= 2 * uncertainty and not found.sharpened
            doubt = found.doubt or (DROWNED if drowned else None)
            return replace(found, assembled=stand_in.operator, uncertainty=uncertainty, doubt=doubt)

        for found in attempt.routes_of(stand_in):
            yield attempt.once((self, id(found)), lambda: found.mapped(of_operator))  # noqa: B023
