"""One load at many dampings. Each is an ordinary solve, from a guess that the others have paid for."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._forms.sweep import Guesses
from .._inputs.options import checked_dampings
from .._inputs.vocabulary import SolveOptions
from .._krylov.bidiagonal import MOST_BYTES
from .job import Job
from .problem import Problem
from .result import Result
from .view import View


def swept(view: View, d: Any, damps: Any, options: SolveOptions) -> list[Result]:
    """From the largest damping down, so that each guess draws on easier problems."""
    damps = checked_dampings(damps)
    for name in ("noise", "mass"):
        if options.get(name) is not None or getattr(view.settings, name) is not None:
            raise ValueError(f"sweep cannot be combined with {name}")
    view = view.with_options(options)
    view, problem, results, guide = view.within(view.settings.max_time), view.problem, {}, None
    for damp in map(float, np.unique(damps)[::-1]):
        problem = problem.updated(None, {"damp": damp} | ({} if damp else {"penalty": None}))
        own = replace(view.settings, damp=damp, penalty=problem.settings.penalty)
        job = replace(view, problem=problem, chosen=own).job(d)
        guide = guide or _Guide(job)
        results[damp] = guide.solved(job)
    return [results[damp] for damp in map(float, damps)]


class _Guide:
    """Carries guesses between the caller's units and those in which `Guesses` works."""

    def __init__(self, job: Job) -> None:
        problem, settings, adjoint = job.problem, job.settings, job.orientation.adjoint
        self._columns: list[Guesses] = []
        if (
            problem.is_zero
            or problem.constraints is not None
            or (adjoint and problem.is_weighted)
            or not job.count
        ):
            return
        M = problem.scaled.operator.oriented(adjoint)
        D, X0 = job.columns(slice(0, job.count))
        self._start = np.zeros((job.size, job.count), job.dtype) if X0 is None else X0
        B = np.ascontiguousarray(D, job.dtype)
        B = B if X0 is None else M.residual(B, self._inward(problem, X0))
        A, B = (M, B) if problem.roots is None else (problem.roots.times(M), problem.roots.apply(B))
        by_plain_cg = settings.inner == "cg" or (settings.inner == "auto" and M.entries is None)
        shares = by_plain_cg and problem.penalty is None and settings.preconditioner is None
        L = problem.penalty_or_identity(adjoint)
        self._columns = [
            Guesses(A, L, np.ascontiguousarray(b[:, None]), shares * MOST_BYTES / job.count) for b in B.T
        ]

    @staticmethod
    def _inward(problem: Problem, X: ndarray) -> ndarray:
        return problem.scaled.sign * blocks.times_power_of_two(
            np.ascontiguousarray(X), problem.scaled.exponent
        )

    def solved(self, job: Job) -> Result:
        problem, damp = job.problem, job.problem.damp_in_our_units
        if not self._columns:
            return job.result()
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            made = [column.at(damp, job.settings.rtol, job.new_budget()) for column in self._columns]
        moves = problem.scaled.sign * np.column_stack([guess for guess, _ in made])
        guess = self._start + blocks.times_power_of_two(moves, -problem.scaled.exponent)
        job.guesses = job.conjugated(guess) if np.isfinite(guess).all() else None
        problem.has_sharp_bound = all(is_near for _, is_near in made)
        result = job.result()
        moves = self._inward(problem, job.conjugated(result.x.reshape(guess.shape)) - self._start)
        for column, move in zip(self._columns if result.converged else (), moves.T, strict=False):
            column.learn(np.ascontiguousarray(move), damp)
        return result
