"""When a column stops, and what that asks of each step. A stop is one file here, listed in `STOPS`."""

from .discrepancy import Discrepancy
from .paper import GradientAndStep
from .stop import Stop
from .tolerance import Tolerance
from .unverified import Unverified

#: Of those that apply, the first shapes the steps, and any may end a column.
STOPS: tuple[type[Stop], ...] = (Discrepancy, GradientAndStep, Unverified, Tolerance)
