"""Search for a damping, by generalised cross-validation or by the discrepancy principle.

The dampings that are visited share their work. Each starts from the projection on the solutions at all the
others, is solved only as well as the criterion needs, and may use the factor of another.
"""

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.operator import Operator
from .._runtime.budget import Budget
from .damping_model import Pencil, Projected, Spectrum
from .damping_solves import RoughSolver

# The first damping, and the widest range, relative to ‖A‖ / ‖L‖.
_FIRST, _RANGE = 0.3, 1e7
# The ratio of one damping to the next. CG pays for going too far, but a factor does not. Nor is there
# anything to miss where the fit gains less than _FLAT degrees of freedom in a step.
_STEP, _FACTOR_STEP, _FLAT_STEP, _FLAT = 2.5, 8.0, 25.0, 0.05
# Up to this many unknowns, and entries of a dense A and L, the criterion is computed exactly.
_DENSE_UNKNOWNS, _DENSE_ENTRIES = 128, 1e6
# Random vectors for the trace of the hat matrix. They add half as much variance as the data's noise does.
_PROBES = 2
# A rough solve may leave this share of the degrees of freedom unfitted.
_ROUGH = 1e-3
# CG looks for a better minimum only beyond one that leaves this share of the data's variance unexplained.
_UNEXPLAINED = 0.5
# Signal that lies further down shows in the score only this far below the last sign of it. A fit that leaves
# more than the second share unexplained is such a sign.
_HIDING_DEPTH, _BARELY_EXPLAINED = 15.0, 0.8
_GRID_STEP = 1.02


class DampingSearch:
    """For the data b, of norm 1. `observed` marks the rows of A that have a weight."""

    def __init__(
        self, A: Operator, L: Operator, b: ndarray, observed: ndarray, may_factor: bool, with_trace: bool
    ) -> None:
        self._count, self._unit = int(observed.sum()), A.norm / L.norm
        self.damp = _FIRST * self._unit  #: the latest
        self._visited: list[float] = []
        self._normal, size = RoughSolver(A, L, may_factor), A.shape[1]
        self._exact: list[Spectrum] = []
        self._columns: list[Projected] = []
        if size <= _DENSE_UNKNOWNS and (A.shape[0] + L.shape[0]) * size <= _DENSE_ENTRIES:
            units = np.eye(size, dtype=A.dtype)
            pencil = Pencil.of(A.apply(units), L.apply(units), self._unit)
            ones = np.ones(pencil.squares.size)
            self._exact = [
                pencil.spectrum(b),
                Spectrum(pencil.squares, ones, max(self._count - ones.size, 0)),
            ]
            self._visited = [self._unit / _RANGE, self._unit * _RANGE]
            return
        signs = np.sign(blocks.random_block(b.size, _PROBES * with_trace, np.dtype(float), "trace"))
        self._B = np.ascontiguousarray(np.column_stack([b, signs * observed[:, None]]))
        self._columns = [Projected(A, L, column) for column in self._B.T]

    def _misfit(self, damps: ndarray) -> ndarray:
        """‖r‖²"""
        return (self._exact[0] if self._exact else self._columns[0].spectrum).left(damps, 2)

    def _freedom(self, damps: ndarray, power: int = 1) -> ndarray:
        """The trace of I - H, or of its square, which is the misfit that white noise would have."""
        probes = self._exact[1:] or [column.spectrum for column in self._columns[1:]]
        return np.maximum(np.mean([probe.left(damps, power) for probe in probes], axis=0), blocks.EPS)

    def _visit(self, damp: float, allowed: ndarray, budget: Budget) -> None:
        X = np.ascontiguousarray(np.column_stack([column.solution(damp) for column in self._columns]))
        correction = self._normal.correction(self._B, X, damp, np.maximum(allowed, blocks.EPS**1.5), budget)
        for column, x in zip(self._columns, correction.T, strict=True):
            column.add(np.ascontiguousarray(x), damp)
        self.damp = damp
        self._visited.append(damp)

    def learn(self, x: ndarray, damp: float) -> None:
        """Take in an accurate solution."""
        for column in self._columns[:1]:
            column.add(x, damp)

    def best_iterate(self) -> ndarray | float:
        return self._columns[0].solution(self.damp) if self._columns else 0.0

    def _grid(self) -> ndarray:
        """Across the dampings that were visited, where the projections can be trusted."""
        low, high = min(self._visited), max(self._visited)
        return np.geomspace(low, high, 1 + int(np.ceil(np.log(high / low) / np.log(_GRID_STEP))))

    def _further(self, downwards: bool) -> float | None:
        """The next damping outside those visited, unless the range ends there."""
        last, sign = (min(self._visited), -1) if downwards else (max(self._visited), 1)
        step = _FACTOR_STEP if self._normal.is_factored else _STEP
        if self._columns[1:] and np.ptp(self._freedom(np.array([last, last / _STEP**sign]))) < _FLAT:
            step = _FLAT_STEP
        damp = float(np.clip(last * step**sign, self._unit / _RANGE, self._unit * _RANGE))
        return None if damp == last else damp

    def _hides_signal(self, damp: float) -> bool:
        """Whether what is left at `damp` is larger than the components just fitted, beyond chance.

        Smooth x seen through differences is so: the large singular values carry nothing but noise.
        """
        damps = np.array([damp, _STEP * damp])
        misfit, white = self._misfit(damps), self._freedom(damps, power=2)
        chance = 1.1 + 4 * np.sqrt(2 / max(np.ptp(white), blocks.EPS))
        return bool(chance * np.ptp(misfit) * white[0] < misfit[0] * np.ptp(white))

    def by_cross_validation(self, budget: Budget) -> float:
        """Where ‖r‖² / trace(I - H)² is least."""
        damp: float | None = self.damp
        depth = np.inf  # the search goes at least this far down
        while True:
            if damp is not None and not self._exact:
                at = np.array([damp])
                freedom = self._freedom(at)[0]
                fitted = _ROUGH * max(min(self._count - freedom, freedom), 1.0)
                self._visit(damp, fitted * np.array([self._misfit(at)[0] / freedom, *[1] * _PROBES]), budget)
            low, grid = min(self._visited), self._grid()
            freedom = self._freedom(grid)
            scores = self._misfit(grid) / freedom**2
            best = _most_credible_minimum(scores, freedom)
            unexplained = scores[best] * self._count**2
            if best > 0 and unexplained > _BARELY_EXPLAINED:
                depth = min(depth, _FIRST * self._unit / _HIDING_DEPTH)
            may_stray = self._normal.is_factored or unexplained > _UNEXPLAINED
            if best > 0 and may_stray and self._hides_signal(low):
                depth = low / _HIDING_DEPTH
            descends = best == 0 or low > depth or (depth < np.inf and scores[0] < scores[1])
            damp = self._further(downwards=True) if descends else None
            if damp is None and best == grid.size - 1:
                damp = self._further(downwards=False)
            if (
                damp is None
                and not self._exact
                and abs(np.log(grid[best] / self._visited)).min() > np.log(_STEP) / 2
            ):
                damp = grid[best]
            if damp is None:
                return float(grid[best])

    def by_discrepancy(self, noise: float, budget: Budget) -> float:
        """Where ‖r‖ comes to `noise`, or else the end of the range at which it is nearest."""
        damp: float | None = None if self._visited else self.damp
        for share in _ROUGH**1.5, _ROUGH**2:  # first to bracket the root, and then at the root itself
            while damp is not None and not self._exact:
                self._visit(damp, share * np.maximum(self._misfit(np.array([damp])), noise**2), budget)
                least, most = self._misfit(self._grid()[[0, -1]])
                damp = None if least <= noise**2 <= most else self._further(downwards=least > noise**2)
            grid = self._grid()
            damp = root = float(np.interp(noise**2, self._misfit(grid), grid))
            if root in (grid[0], grid[-1]):
                break
        return root


def _most_credible_minimum(scores: ndarray, freedom: ndarray) -> int:
    """A score is an estimate from `freedom` squares. With few of them a low score is likely to be luck."""
    padded = np.pad(scores, 1, constant_values=np.inf)
    minima = np.flatnonzero((scores <= padded[:-2]) & (scores <= padded[2:]))
    cautious = scores[minima] * (1 + 3 * np.sqrt(2 / np.maximum(freedom[minima], 1e-2)))
    return int(minima[np.argmin(cautious)])
