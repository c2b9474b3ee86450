"""Adjust a free network of distances and angles, find its blunder, and draw its error ellipses.

python surveying.py [picture.png]
"""

import sys

import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay

import proxinv_sparse as px

# Stations along a valley, as complex numbers in metres: east + i north.
rng = np.random.default_rng(3)
along, across = np.mgrid[:10, :3].reshape(2, -1) + rng.uniform(-0.25, 0.25, (2, 30))
truth = 400 * (along + 1j * (across + 0.9 * np.sin(along / 1.6)))
triangles = Delaunay(np.column_stack([truth.real, truth.imag])).simplices
triangles = triangles[abs(truth[triangles] - truth[np.roll(triangles, 1, axis=1)]).max(axis=1) < 800]
at, to, then = (np.roll(triangles, -k, axis=1).ravel() for k in range(3))
first, second = np.unique(np.sort([at, to], axis=0), axis=1)
stations = sp.eye_array(truth.size, format="csr")


def observed(places):
    """Each side's logarithm of length and each angle, with their derivatives by east and north in turn."""

    def sight(start, end):
        line = places[end] - places[start]
        return line, sp.diags_array(1 / line) @ sp.kron(stations[end] - stations[start], [[1, 1j]])

    (side, of_side), (back, of_back), (fore, of_fore) = sight(first, second), sight(at, to), sight(at, then)
    values = np.concatenate([np.log(abs(side)), np.angle(fore / back)])
    return values, sp.vstack([of_side.real, (of_fore - of_back).imag])


# Distances are good to 3 mm + 2 ppm and angles to 3″. Four were lost, and one is 3 cm out.
lengths = abs(truth[second] - truth[first])
deviations = np.concatenate([3e-3 / lengths + 2e-6, np.full(at.size, np.radians(3 / 3600))])
measured = observed(truth)[0] + rng.normal(0, deviations)
measured[[5, 12, 90, 91]] = np.nan
measured[40] += 0.03 / lengths[40]
weights = np.where(np.isnan(measured), 0, deviations**-2)


def adjusted(weights):
    """No station is held. Of all the fits, the one nearest the start leaves the network where it was."""
    places = truth.round(1)
    for _ in range(3):
        (values, A), start = observed(places), places.view(float)
        P = px.pinv(A, weights=weights)
        places = P.solve(measured - values + A @ start, x0=start, rtol=1e-10).x.view(complex)
    return places, P, np.nan_to_num(measured - observed(places)[0]) * np.sqrt(weights)


# A residual has the variance 1 - leverage, in units of its datum's.
_, P, residuals = adjusted(weights)
scores = abs(residuals) / np.sqrt(1 - P.leverages())
blunder = scores.argmax()
weights[blunder] = 0
places, P, residuals = adjusted(weights)

redundancy = np.count_nonzero(weights) - P.leverages().sum()
unit_variance = residuals @ residuals / redundancy
unknowns = np.arange(2 * truth.size).reshape(-1, 2)
covariances = unit_variance * P.covariance(unknowns[:, :, None], unknowns[:, None, :])
squares, axes = np.linalg.eigh(covariances)
semi_axes = np.sqrt(5.99 * squares)  # 95% of a χ² with two degrees of freedom lies below 5.99

print(f"observation {blunder} is a blunder, at {scores[blunder]:.1f} standard deviations")
print(f"redundancy {redundancy:.0f}, variance of unit weight {unit_variance:.2f}")
print(f"major semi-axes from {1e3 * semi_axes[:, 1].min():.1f} to {1e3 * semi_axes[:, 1].max():.1f} mm")

if len(sys.argv) > 1:
    from matplotlib.figure import Figure
    from matplotlib.patches import Ellipse

    figure, zoom = Figure(figsize=(8, 4.2), layout="constrained"), 10_000
    plot, sides = figure.subplots(), places[np.array([first, second])]
    plot.plot(sides.real, sides.imag, color="0.8", linewidth=0.8, zorder=0)
    plot.plot(sides.real[:, blunder], sides.imag[:, blunder], "C3", label="Distance rejected as a blunder")
    for place, (minor, major), (east, north) in zip(places, 2 * zoom * semi_axes, axes[:, :, 1], strict=True):
        angle = np.degrees(np.arctan2(north, east))
        ellipse = plot.add_patch(
            Ellipse((place.real, place.imag), major, minor, angle=angle, fc="#1f77b433", ec="C0")
        )
    ellipse.set_label("95% error ellipse, 10,000 times enlarged")
    plot.plot(places.real, places.imag, "k.", markersize=4, label="Station")
    plot.set(aspect="equal", xlabel="East (m)", ylabel="North (m)")
    plot.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize=9, borderaxespad=0)
    figure.savefig(sys.argv[1], dpi=100, bbox_inches="tight", metadata={"Software": None})
