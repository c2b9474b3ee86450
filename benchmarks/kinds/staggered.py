"""A staggered grid on the unit cube. Only the nodes, edges and faces inside the cube carry unknowns."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..problems import kron

AXES = range(3)


def hills(x, y, z):
    """A smooth field with no symmetry."""
    return np.sin(4 * x + 2 * y * z + 0.5) + (1 + z) * np.cos(5 * y - x) / 2 + z**2


def dome(x, y, z):
    """It vanishes on the walls."""
    return np.sin(np.pi * x) * np.sin(np.pi * y) * np.sin(np.pi * z)


@dataclass(frozen=True)
class Grid:
    """A place is named by the axes along which it lies on the grid's planes, and not between them.

    So a cell has none, a face its normal, an edge the two across it, and a node all three.
    """

    side: int  #: in cells

    @classmethod
    def holding(cls, unknowns, per_cell):
        return cls(max(5, round((unknowns / per_cell) ** (1 / 3) + (per_cell > 1) / 3)))

    faces = tuple({axis} for axis in AXES)
    edges = tuple(set(AXES) - {axis} for axis in AXES)

    def points(self, place=()):
        ticks = (np.arange(1 if axis in place else 0.5, self.side) / self.side for axis in AXES)
        return np.array([part.ravel() for part in np.meshgrid(*ticks, indexing="ij")])

    def vector_field(self, places, field):
        """Each component is `field` with its axes turned."""
        return np.concatenate([field(*np.roll(self.points(at), k, axis=0)) for k, at in enumerate(places)])

    def _along(self, place, lines):
        return kron([lines.get(axis, sp.eye_array(self.side - (axis in place))) for axis in AXES])

    def _pair(self, first, second):
        """From the planes to the cells between them."""
        return sp.diags_array([first, second], offsets=[-1, 0], shape=(self.side, self.side - 1))

    def difference(self, place, axis):
        return self._along(place, {axis: self._pair(-1.0, 1.0)})

    def neighbours(self, place, before=0.5, after=0.5):
        """From the cells to a place: their mean, unless other weights are given."""
        return self._along(place, dict.fromkeys(place, self._pair(after, before).T))

    def gradient(self):
        return sp.vstack([self.difference(AXES, axis) for axis in AXES], format="csr")

    def curl(self):
        parts = [[None] * 3 for _ in AXES]
        for normal in AXES:
            second, third = (normal + 1) % 3, (normal + 2) % 3
            parts[normal][third] = self.difference(self.edges[third], second)
            parts[normal][second] = -self.difference(self.edges[second], third)
        return sp.block_array(parts, format="csr")

    def divergence(self):
        return sp.hstack([self.difference({axis}, axis) for axis in AXES], format="csr")

    def laplacian(self, place=()):
        """Positive definite, for a field that is zero on the walls."""
        step, walls = self._pair(-1.0, 1.0), np.zeros(self.side)
        walls[[0, -1]] = 2  # they are half a cell away
        lines = {True: step.T @ step, False: step @ step.T + sp.diags_array(walls)}
        return sum(self._along(place, {axis: lines[axis in place]}) for axis in AXES)
