"""Recover a surface from its slopes through a PyLops gradient. The argument is the side of the grid."""

import sys

import numpy as np
import pylops

import proxinv_sparse as px

side = int(sys.argv[1]) if len(sys.argv) > 1 else 900
x, y = np.meshgrid(*2 * [np.linspace(-3, 3, side)])
surface = (np.sin(x * y) + np.exp(x - x**2 - y**2) + y / 3).ravel()

gradient = pylops.Gradient((side, side), kind="forward")
result = px.lstsq(gradient, gradient @ surface)

# Slopes say nothing of the mean height, so the answer of least norm has none.
error = np.linalg.norm(result.x - surface + surface.mean()) / np.linalg.norm(result.x)
print(f"{side**2:,} unknowns, error {error:.1e}, by {result.method}")
