"""The pictures of the performance page."""

from matplotlib.figure import Figure


def _save(figure, axes, path):
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=90, metadata={"Software": None})


def ratios_by_size(ratios, path):
    """`ratios` holds pairs of a size and our time over the peer's, for each family of problems."""
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="unknowns", ylabel="our time / best peer's time")
    axes.axhline(1, color="grey", linewidth=1)
    for name, points in ratios.items():
        axes.plot(*zip(*points, strict=True), "o-", label=name)
    axes.set_ylim(bottom=0)
    _save(figure, axes, path)


def times_against_peers(times, path):
    """`times` holds pairs of the peer's seconds and ours, for each group of matrices."""
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel="peer (s)", ylabel="ours (s)")
    for name, points in times.items():
        axes.plot(*zip(*points, strict=True), "o", label=name)
    axes.axline((0.01, 0.01), (0.1, 0.1), color="grey", linewidth=1, label="equal times")
    _save(figure, axes, path)
