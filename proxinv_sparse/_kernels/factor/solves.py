"""Solves with a factor in panels, for the columns `lanes` of a block in the factor's order."""

import numpy as np
from numpy import ndarray

from ..jit import in_place_kernel
from ..lanes import add_scaled, load, scaled, store, zeros
from ..rows import Columns
from .symbolic import Panels
from .tiles import substitute, subtract_adjoint_product, subtract_product


@in_place_kernel
def forward(
    panels: Panels, L: ndarray, inverse_pivots: ndarray, X: ndarray, lanes: Columns, begin: int, end: int
) -> None:
    """X = D⁻¹L⁻¹X, as far as these panels go."""
    first, starts, rows, offsets, _ = panels
    for t in range(begin, end):
        s = np.uint32(t)
        top, width, at = first[s], first[s + 1] - first[s], offsets[s]
        substitute(L, at, width, top, X, lanes)
        subtract_product(
            L, at + width * width, width, rows, starts[s] + width, starts[s + 1], X, top, X, lanes
        )
        for i in range(top, top + width):
            store(X, i, lanes, add_scaled(zeros(X, lanes), inverse_pivots[np.uint64(i)], load(X, i, lanes)))


@in_place_kernel
def backward(panels: Panels, V: ndarray, X: ndarray, lanes: Columns, begin: int, end: int) -> None:
    """X = V⁻ᴴX, likewise."""
    first, starts, rows, offsets, _ = panels
    for t in range(end - 1, begin - 1, -1):
        s = np.uint32(t)
        top, width, at = first[s], first[s + 1] - first[s], offsets[s]
        below = at + width * width
        subtract_adjoint_product(V, below, width, rows, starts[s] + width, starts[s + 1], X, top, X, lanes)
        for k in range(width - 2, -1, -1):
            x = load(X, top + k, lanes)
            for i in range(width - 1, k, -1):
                x = add_scaled(x, -V[np.uint64(at + i * width + k)].conjugate(), load(X, top + i, lanes))
            store(X, top + k, lanes, x)


@in_place_kernel
def gather(B: ndarray, order: ndarray, scales: ndarray, X: ndarray, lanes: Columns) -> None:
    """X = (scales B)[order]"""
    for i in range(order.size):
        store(X, i, lanes, scaled(scales[order[i]], load(B, order[i], lanes)))


@in_place_kernel
def scatter(X: ndarray, places: ndarray, scales: ndarray, B: ndarray, lanes: Columns) -> None:
    """B = scales X[places]"""
    for i in range(places.size):
        store(B, i, lanes, scaled(scales[i], load(X, places[i], lanes)))
