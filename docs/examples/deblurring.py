"""Deblur an image with 1% noise, knowing only the size of the noise.

python deblurring.py [picture.png]
"""

import sys

import numpy as np
import pylops
from scipy.optimize import minimize_scalar

import proxinv_sparse as px

size = 128
y, x = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
image = 0.9 * (abs(np.hypot(x + 0.4, y + 0.4) - 0.3) < 0.08)
image += 0.6 * ((abs(x - 0.45) < 0.3) & (abs(y + 0.4) < 0.3))
image += np.exp(-((x + 0.45) ** 2 + (y - 0.45) ** 2) / 0.04)
image += 0.8 * ((abs(x - 0.4) < 0.4) & (abs(y - 0.45) < 0.3) & (np.sin(36 * x) > 0))

kernel = np.exp(-0.5 * (np.arange(-12, 13) / 3.0) ** 2)
kernel /= kernel.sum()
blur = pylops.signalprocessing.Convolve2D(image.shape, np.outer(kernel, kernel), offset=(12, 12))

clean = blur @ image.ravel()
noise = np.random.default_rng(0).standard_normal(clean.size)
noise *= 0.01 * np.linalg.norm(clean) / np.linalg.norm(noise)
data = clean + noise

result = px.lstsq(blur, data, noise=np.linalg.norm(noise))


def error(estimate):
    return np.linalg.norm(estimate.ravel() - image.ravel()) / np.linalg.norm(image)


# The yardstick is Tikhonov's method, tuned with the true image. This blur separates, so it has a closed form.
values, vectors = np.linalg.eigh(pylops.signalprocessing.Convolve1D(size, kernel, offset=12).todense())
gains, spectrum = np.outer(values, values), vectors.T @ data.reshape(image.shape) @ vectors


def tikhonov(log_damp):
    return vectors @ (gains * spectrum / (gains**2 + 100**log_damp)) @ vectors.T


best = tikhonov(minimize_scalar(lambda log_damp: error(tikhonov(log_damp)), bounds=(-4, 0)).x)
panels = {"Blurred, 1% noise": data, "lstsq with noise=": result.x, "Best Tikhonov": best}
for title, pixels in panels.items():
    print(f"{title:18} error {error(pixels):.3f}")

if len(sys.argv) > 1:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 2.55), layout="constrained")
    for axes, (title, pixels) in zip(
        figure.subplots(1, 4), {"Original": image, **panels}.items(), strict=True
    ):
        axes.imshow(pixels.reshape(image.shape), cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        axes.set_title(title + (f"\nerror {error(pixels):.3f}" if pixels is not image else "\n"), fontsize=10)
        axes.set_axis_off()
    figure.savefig(sys.argv[1], dpi=100, bbox_inches="tight", metadata={"Software": None})
