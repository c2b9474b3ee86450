"""The entries of a solver's operator, for work that needs a factor of its own."""

from .._algebra.matrix import Matrix
from .._algebra.status import RouteFailed
from .._driver.driver import Driver
from .._runtime.budget import Budget


def affordable_entries(driver: Driver, products: float, budget: Budget) -> Matrix | None:
    """Those of a matrix, or of an operator that is expected to give them up within so many products."""
    system, entries = driver.system, driver.setups.kept.entries
    if system.matrix is None and any(
        cost.seconds > products * system.product_seconds for cost in entries.costs(1, budget)
    ):
        return None
    try:
        return entries.as_system(budget).operator.oriented(driver.adjoint).entries
    except RouteFailed:
        return None
