"""What update, guess and verify=False save over the steps of a topology optimisation."""

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import splu

import proxinv_sparse as px

from .measure import checked, duration, shown, table, timed

_RTOL = 1e-6
# The share of the domain that conducts, the conductivity of the rest, and the exponent that penalises grey.
_VOLUME, _VOID, _PENALTY = 0.4, 1e-3, 3
_MOST_MOVE = 0.1


def gradient(shape):
    """With a row for each edge, and one more for each node of the heat sink."""
    lines = [sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side)) for side in shape]
    parts = []
    for axis, line in enumerate(lines):
        before, after = (sp.eye_array(int(np.prod(sides))) for sides in (shape[:axis], shape[axis + 1 :]))
        parts.append(sp.kron(sp.kron(before, line), after))
    places = np.indices(shape).reshape(len(shape), -1)
    is_sink = (places[0] == 0) & (abs(places[1:] / shape[1] - 0.5) < 0.1).all(axis=0)
    return sp.vstack([*parts, sp.eye_array(is_sink.size, format="csr")[is_sink]], format="csr")


def designs(shape, steps):
    """The matrices and temperatures of a heat sink that the optimality criterion shapes, and their load."""
    G = gradient(shape)
    mean = sp.diags_array(1 / abs(G).sum(axis=1)) @ abs(G)
    density, load, history = np.full(G.shape[1], _VOLUME), np.ones(G.shape[1]), []
    for _ in range(steps):
        edges = mean @ density
        K = sp.csr_array(G.T @ sp.diags_array(_VOID + edges**_PENALTY) @ G)
        history.append((K, temperature := px.lstsq(K, load, rtol=1e-10).x))
        gain = mean.T @ (edges ** (_PENALTY - 1) * (G @ temperature) ** 2)
        wanted = density * gaussian_filter(gain.reshape(shape), 1.5).ravel() ** 0.5
        low, high = 1e-12, 1e12
        while high > 1.001 * low:  # bisect for the multiplier that keeps the volume
            middle = (low * high) ** 0.5
            moved = np.clip(np.clip(wanted / middle, density - _MOST_MOVE, density + _MOST_MOVE), 1e-3, 1)
            low, high = (middle, high) if moved.mean() > _VOLUME else (low, middle)
        density = moved
    return history, load


def loop(matrices, load, updates=False, guesses=False, verify=True):
    P, found = px.pinv(matrices[0], rtol=_RTOL, inner="amg"), []
    for K in matrices:
        P = P.update(K) if updates else px.pinv(K, rtol=_RTOL, inner="amg")
        found.append(P.solve(load, guess=found[-1] if guesses and found else None, verify=verify).x)
    return found


def row(name, shape, steps):
    history, load = designs(shape, steps)
    matrices, answers = zip(*history, strict=True)
    ways = {}, {"updates": True, "guesses": True}, {"updates": True, "guesses": True, "verify": False}
    runs = [timed(lambda way=way: loop(matrices, load, **way), most=1) for way in ways]
    error = max(
        checked(x, answer, _RTOL) for _, found in runs for x, answer in zip(found, answers, strict=True)
    )
    peer = None
    if len(shape) == 2:  # in three dimensions it would take many minutes
        options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        peer = timed(lambda: [splu(K.tocsc(), **options).solve(load) for K in matrices], most=1)[0]
    times = [seconds for seconds, _ in runs]
    figures = [*map(duration, times), f"{times[0] / times[2]:.1f}", duration(peer), f"{error:.0e}"]
    return shown([name, f"{load.size:,}", *figures])


def run(plan):
    steps = 4 if plan.quick else 50
    cases = {
        "2D heat sink": (40 if plan.quick else 250,) * 2,
        "3D heat sink": (12 if plan.quick else 40,) * 3,
    }
    header = [
        "Design",
        "Unknowns",
        "Fresh",
        "`update` and `guess`",
        "And `verify=False`",
        "Speed-up",
        "`splu`",
    ]
    rows = [row(name, shape, steps) for name, shape in cases.items()]
    method = (
        f"Each loop solves the {steps} matrices of one topology optimisation by multigrid, at "
        f"`rtol={_RTOL:g}`. The guess is the temperature of the step before. The speed-up is that of the "
        "last way over the first, and the error is the worst of any step."
    )
    return f"{table([*header, 'True error'], rows)}\n\n{method}"
