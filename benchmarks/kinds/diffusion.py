"""Scalar problems whose matrices are not Hermitian."""

import numpy as np
import scipy.sparse as sp

from ..problems import kron
from .case import manufactured, membership
from .staggered import AXES, Grid, hills


def _two_point_fluxes(widths):
    """The no-flux Laplacian and the volumes, for cells of these widths on each axis."""
    step = sp.eye_array(widths.size - 1, widths.size, k=1) - sp.eye_array(widths.size - 1, widths.size)
    line, sizes = step.T @ sp.diags_array(2 / (widths[1:] + widths[:-1])) @ step, sp.diags_array(widths)
    laplacian = sum(kron([line if axis == along else sizes for axis in AXES]) for along in AXES)
    return laplacian, kron([sizes] * 3).diagonal()


def helmholtz(unknowns, frequency=1000.0, sound_speed=343.0):
    """Sound in a cubic metre of air, whose outer cells are stretched into the complex plane to absorb it."""
    grid, wavenumber = Grid.holding(unknowns, per_cell=1), 2 * np.pi * frequency / sound_speed
    depth = (abs(np.arange(0.5, grid.side) / grid.side - 0.5) - 0.35).clip(min=0) / 0.15
    laplacian, volumes = _two_point_fluxes((1 + 3j * depth**2) / grid.side)
    x, y, z = grid.points()
    pressure = np.exp(1j * wavenumber * (0.6 * x + 0.8 * y)) * hills(x, y, z)
    return manufactured(laplacian - sp.diags_array(wavenumber**2 * volumes), pressure)


def finite_volumes(unknowns, diffusivity=2e-9, width=0.01, grading=30.0):
    """Salt in a sealed cube of graded cells. Each balance is divided by its volume, which spoils symmetry."""
    grid = Grid.holding(unknowns, per_cell=1)
    widths = np.geomspace(1, grading, grid.side)
    laplacian, volumes = _two_point_fluxes(width * widths / widths.sum())
    M = sp.diags_array(diffusivity / volumes) @ laplacian
    return manufactured(M, hills(*grid.points()), np.ones((volumes.size, 1)), volumes[:, None])


def markov_generator(unknowns, rates=(10.0, 10.4, 10.9, 11.5)):
    """Jobs that go round four queues. The stationary distribution is a product, by Gordon and Newell."""
    jobs = round((6 * unknowns) ** (1 / 3)) - 2
    first_three = np.indices([jobs + 1] * 3)
    possible = first_three.sum(axis=0) <= jobs
    number = np.cumsum(possible).reshape(possible.shape) - 1
    queues = np.vstack([first_three[:, possible], jobs - first_three[:, possible].sum(axis=0)])
    count, M = queues.shape[1], 0
    for server, rate in enumerate(rates):
        after, busy = queues.copy(), queues[server] > 0
        after[server] -= busy
        after[(server + 1) % 4] += busy
        M = M + rate * (membership(number[tuple(after[:3])], count) - sp.eye_array(count))
    stationary = np.exp(-np.log(np.divide(rates, rates[0])) @ queues)
    return manufactured(M, hills(*queues[:3] / jobs), np.ones((count, 1)), stationary[:, None])
