"""Columns of the inverse of a Poisson matrix, against PyAMG and sparse factors."""

from functools import partial

import numpy as np
import scipy.fft

import proxinv_sparse as px

from . import peers, problems
from .direct_peers import FACTORS, against, definite_factors, headings
from .measure import checked, duration, shown, table, timed

#: Dimensions, side and columns, in full and in quick mode.
CASES = [((3, 46, 256), (2, 550, 256), (2, 1000, 64)), ((3, 12, 32), (2, 50, 32))]
# PyAMG solves for one column after another, so a few show what all would take.
_SAMPLED = 2
_BLOCK = 32
_PEERS = ("Best PyAMG", *FACTORS)


def exact_columns(dimensions, side, units):
    """The sine transform diagonalises the matrix."""
    line = 4 * np.sin(np.pi * np.arange(1, side + 1) / (2 * side + 2)) ** 2
    eigenvalues, axes = sum(np.ix_(*[line] * dimensions))[..., None], range(dimensions)
    spectrum = scipy.fft.dstn(units.reshape(*[side] * dimensions, -1), 1, axes=axes)
    return scipy.fft.idstn(spectrum / eigenvalues, 1, axes=axes).reshape(units.shape)


def unit_columns(size, picked):
    units = np.zeros((size, picked.size), order="F")
    units[picked, np.arange(picked.size)] = 1
    return units


def by_factor(factor, size, picked):
    solve, X = factor(), np.empty((size, picked.size), order="F")
    for start in range(0, picked.size, _BLOCK):
        X[:, start : start + _BLOCK] = solve(unit_columns(size, picked[start : start + _BLOCK]))
    return X


def compare(dimensions, side, count):
    problem = problems.poisson(side, dimensions)
    A, picked = problem.matrix, np.random.default_rng(0).choice(problem.size, count, replace=False)
    sample = np.linspace(0, count - 1, _SAMPLED).astype(int)
    units = unit_columns(problem.size, picked[sample])
    answers = exact_columns(dimensions, side, units)

    def seconds_of(action):
        seconds, X = timed(lambda: action()[:, sample], seconds=6, most=3)
        return seconds, checked(X, answers)

    ours, error = seconds_of(lambda: px.pinv(A).columns(picked))
    recipes = peers.multigrid_recipes(problem).values()
    found = filter(None, (peers.cg_seconds(problem, build, units, answers) for build in recipes))
    seconds = {"Best PyAMG": min(set_up + count * column for set_up, column in found)}
    for name, factor in definite_factors(A).items():
        seconds[name] = seconds_of(partial(by_factor, factor, problem.size, picked))[0]
    cells = against(ours, seconds, _PEERS)
    return shown([problem.name, f"{problem.size:,}", count, duration(ours), *cells, f"{error:.0e}"])


def run(plan):
    header = ["Problem", "Unknowns", "Columns", "Ours", *headings(_PEERS), "Our error"]
    return table(header, [compare(*case) for case in CASES[plan.quick]])
