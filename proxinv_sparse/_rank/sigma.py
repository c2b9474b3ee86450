"""A tight lower bound on σ in the caller's norms, for work that a set-up's first bound would hold back."""

from dataclasses import replace

from numpy import ndarray

from .._algebra.blocks import ratio
from .._algebra.operator import Operator
from .._algebra.power import Map, norm_bounds
from .._algebra.step import Residual, Rule, Stepper
from .._proximal.setup import NullSpace, Setup
from .._runtime.budget import Budget
from .rescaled import RescaledStepper

# The relative error of each solve.
_ROUGH = 0.05


def with_sharper_bound(setup: Setup, operator: Operator, budget: Budget) -> Setup:
    """By powers of the pseudo-inverse."""
    rule, shortfall = Rule.within(lambda _, size: _ROUGH * size), 1 + setup.remaining

    def inverse(stepper: Stepper) -> Map:
        def apply(Z: ndarray) -> ndarray:
            nonlocal shortfall
            step = stepper.step(Residual(Z), setup.shift, rule, budget)
            budget.check()
            relative = ratio(step.error, operator.space.norms(step.delta)).max()
            shortfall = max(shortfall, (1 + setup.remaining) * (1 + relative))
            return step.delta

        return apply

    maps = inverse(setup.stepper), inverse(setup.adjoint_stepper)
    bound = norm_bounds(maps, operator.adjoint.random(2, "inverse"), operator.space).max()
    sigma_min = max(setup.sigma_min, 1 / max(shortfall * bound, 1 / operator.norm))

    def with_less_leak(side: NullSpace) -> NullSpace:
        by_angle = side.misprojections is None and side.projector is not None
        return replace(side, leak=min(side.leak, side.angle / sigma_min)) if by_angle and side.angle else side

    sides = {"right": with_less_leak(setup.right), "left": with_less_leak(setup.left)}
    remaining = (
        setup.remaining
        if isinstance(setup.stepper, RescaledStepper)
        else setup.shift / sigma_min**setup.power
    )
    return replace(setup, sigma_min=sigma_min, remaining=remaining, sharpened=None, **sides)  # type: ignore[arg-type]
