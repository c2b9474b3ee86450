"""A set-up with no probe.

Only null vectors that can be guessed are kept out, and nothing bounds the error.
"""

from dataclasses import replace

from .._algebra.matrix import Matrix
from .._krylov.consistent import ErrorBound
from .._krylov.square import SquareStepper
from .._krylov.stepper import CGStepper
from .._proximal.setup import NullSpace, Setup
from .._runtime.budget import Budget
from .context import Context
from .loads import deflated, guessed_bases
from .ritz import with_guessed_basis

# The inverse is taken to magnify the last residual this many times as much as it did the first.
_GAIN = 30.0


def unverified(
    context: Context, stepper: CGStepper | SquareStepper, graph: Matrix | None, budget: Budget
) -> Setup:
    if isinstance(stepper, CGStepper):
        return with_guessed_basis(context, stepper, graph, budget)
    bound = ErrorBound(unverified_gain=_GAIN)
    stepper = deflated(stepper, *guessed_bases(context, stepper, budget))
    stepper = replace(stepper, bound=bound, adjoint_bound=bound, trial=None)
    right, left = (NullSpace(bool(projector), projector) for projector in (stepper.right, stepper.left))
    return Setup(stepper, stepper.adjoint, right=right, left=left)
