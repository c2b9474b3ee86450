"""The derivative of a solve at constant rank, after Golub and Pereyra.

If a loss has the gradient g with respect to x, it has y = Pᴴg with respect to d, and with respect to M

    -y xᴴ + (W r)(Σ g)ᴴ + Pᴴ(x - x0) (Π g)ᴴ,

where r is the residual, Σ the covariance and Π the projector on the null space. Only the stored entries of
that are formed.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._forms.statistics import Quantity
from .._inputs import arrays
from .._inputs.matrices import Scaled
from .._inputs.options import checked_settings
from .._inputs.vocabulary import SolveOptions
from .pseudoinverse import converged
from .view import View


class Tape:
    """One solve, with what its gradients need. The view and the copies are out of reach of later changes."""

    def __init__(self, view: View, d: Any, options: SolveOptions) -> None:
        self._view, self._settings = view, checked_settings(options, view.settings)
        for name in ("mass", "noise", "gtol", "xtol"):
            if getattr(self._settings, name) is not None:
                raise ValueError(f"a solve with {name} has no gradient here")
        if self._settings.chooses_damp:
            raise ValueError("a solve with damp='gcv' has no gradient here; give the damping that it chose")
        self._d = arrays.dense("d", d, missing=view.missing)
        self._result = converged(view.job(self._d, options).result())
        self.x = self._result.x

    def gradients(self, g: ndarray, places: tuple[ndarray, ndarray] | None) -> tuple[ndarray | None, ndarray]:
        """With respect to the entries of M at these rows and columns, and to d."""
        G = arrays.as_columns(arrays.dense("the gradient", g))
        Y = self._adjoint(G)
        if places is None:
            return None, Y.reshape(self._d.shape)
        entries = np.zeros(places[0].size, np.result_type(Y, self.x))
        for left, right in self._terms(G, Y):
            for u, v in zip(left.T, right.T, strict=True):
                entries += u[places[0]] * v[places[1]].conj()
        return entries, Y.reshape(self._d.shape)

    def _applied(self, view: View, D: ndarray, targets: ndarray | None = None) -> ndarray:
        """The linear part of the view's map."""
        linear = {"x0": None, "targets": targets, "callback": None}
        accuracy = {name: getattr(self._settings, name) for name in ("rtol", "maxiter", "max_time")}
        return converged(view.job(D, linear | accuracy).result()).x  # type: ignore[arg-type]

    def _adjoint(self, G: ndarray) -> ndarray:
        return self._applied(replace(self._view, orientation=self._view.orientation.flipped(False)), G)

    def _covariance(self, G: ndarray) -> ndarray:
        return self._applied(replace(self._view, quantity=Quantity.COVARIANCE), G)

    def _terms(self, G: ndarray, Y: ndarray) -> Iterator[tuple[ndarray, ndarray]]:
        problem, settings, X = self._view.problem, self._settings, arrays.as_columns(self.x)
        yield -Y, X
        if np.any(self._result.imbalance) or problem.is_weighted or settings.damp:
            R, W = arrays.as_columns(self._d) - _product(problem.scaled, X), settings.weights
            if W is not None:
                R = W[:, None] * R if W.ndim == 1 else W @ R
            is_plain = not (problem.is_weighted or settings.damp)
            yield R, self._applied(self._view, Y) if is_plain else self._covariance(G)
        if self._result.nullity != 0 and not (settings.damp and problem.penalty is None):
            moved = X if settings.x0 is None else X - arrays.as_columns(settings.x0)
            yield self._adjoint(moved), self._null_part(G)

    def _null_part(self, G: ndarray) -> ndarray:
        """As a difference, since it is often zero, and no relative error could be shown for it then."""
        problem, settings = self._view.problem, self._settings
        targets = None if settings.constraints is None else settings.constraints @ G
        rest = G - self._applied(self._view, _product(problem.scaled, G), targets)
        if problem.penalty is not None:
            damp = float(settings.damp)
            pulled = _product(problem.penalty, damp * _product(problem.penalty, G), adjoint=True)
            rest = rest - self._covariance(damp * pulled)
        return rest


def _product(M: Scaled, X: ndarray, adjoint: bool = False) -> ndarray:
    X = np.ascontiguousarray(X, np.result_type(X, M.operator.dtype))
    return M.sign * blocks.times_power_of_two(M.operator.oriented(adjoint).precise_product(X), M.exponent)
