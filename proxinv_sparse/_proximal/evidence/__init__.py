"""What is known of the rank and the smallest singular value. This package is the routes' `Evidence`."""

from .filtering import by_filter
from .inverse_iteration import by_inverse_iteration
from .random_loads import by_random_loads
from .rescaling import in_callers_units
from .ritz_values import by_ritz_values

__all__ = ["by_filter", "by_inverse_iteration", "by_random_loads", "by_ritz_values", "in_callers_units"]
