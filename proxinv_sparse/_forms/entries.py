"""The entries of a solver's operator, for work that needs a factor of its own."""

from functools import partial

from .._algebra.matrix import Matrix
from .._algebra.status import RouteFailed
from .._proximal.solver import Solver
from .._routes.assembly import Assembly
from .._runtime.budget import Budget


def affordable_entries(solver: Solver, products: float, budget: Budget) -> Matrix | None:
    """Those of a matrix, or of an operator that is expected to give them up within so many products."""
    chooser, subject = solver.chooser, solver.chooser.subject
    if subject.matrix is None:
        route = chooser.once("assembly", lambda: Assembly(subject), budget)
        if any(price.seconds > products * subject.product_seconds for price in route.prices(1, budget)):
            return None
        try:
            subject = route.stand_in(partial(chooser.once, budget=budget), budget)
        except RouteFailed:
            return None
    return subject.operator.oriented(solver.adjoint).entries
