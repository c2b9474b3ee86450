"""The README's figures, picked by fixed rules from the published tables. `python -m benchmarks.headlines`."""

import math
import re
from dataclasses import dataclass

from . import pages
from .measure import duration, table

# A time, and perhaps a route, a recipe or a ratio in brackets.
_TIME = re.compile(r"([\d.,e+]+) (m?s)(?: \((.*)\))?")


def seconds(cell):
    """Infinite for a cell that holds no time of a right answer."""
    found = _TIME.fullmatch(cell)
    return float(found[1].replace(",", "")) / (1000 if found[2] == "ms" else 1) if found else math.inf


def two_digits(ratio):
    return f"{float(ratio):#.2g}" if float(ratio) < 9.95 else f"{float(ratio):.0f}"


@dataclass(frozen=True)
class Race:
    """A row of a table, with our time under "Ours". A time whose heading is not "Our..." is a peer's."""

    row: dict[str, str]

    @property
    def peer(self):
        """The heading of the fastest."""
        others = (heading for heading in self.row if not heading.startswith("Our"))
        return min(others, key=lambda heading: seconds(self.row[heading]))

    @property
    def ratio(self):
        """Infinite if only we failed, 0 if only the peers did, and NaN if all did."""
        return seconds(self.row["Ours"]) / seconds(self.row[self.peer])

    def cells(self, work):
        ours, theirs = self.row["Ours"], self.row[self.peer]
        name = _TIME.fullmatch(theirs)[3] if self.peer == "Best peer" else self.peer.removeprefix("Best ")
        times = [duration(seconds(ours)) if _TIME.fullmatch(ours) else ours, duration(seconds(theirs))]
        ratio = two_digits(self.ratio) if math.isfinite(self.ratio) else "–"
        return [work.format_map(self.row), self.row["Unknowns"], times[0], name, times[1], ratio]


def races(rows):
    """Those that some peer finished."""
    return [race for race in map(Race, rows) if race.ratio > 0]


def best_and_worst(entries):
    """Our best time, our worst, and our worst failure if there is one."""
    finished = sorted((race for race in entries if math.isfinite(race.ratio)), key=lambda race: race.ratio)
    failed = [race for race in entries if race not in finished]
    failed.sort(key=lambda race: seconds(race.row[race.peer]))
    return finished[:1] + finished[1:][-1:] + failed[:1]


def one_load(rows, *_):
    """Our best case and our worst."""
    return [race.cells("One solve, {Problem}") for race in best_and_worst(races(rows))]


def many_columns(rows, *_):
    """The median case."""
    ordered = sorted(races(rows), key=lambda race: race.ratio)
    return [ordered[len(ordered) // 2].cells("{Columns} columns of the inverse, {Problem}")]


def repeated(grids, *_):
    """Our worst case."""
    return [max(races(grids), key=lambda race: race.ratio).cells("One more load, {Problem}")]


def applications(rows, means, *_):
    """Our worst case, any failure, and the mean at the largest size."""
    worst = [race.cells("One solve, {Kind}") for race in best_and_worst(races(rows))[1:]]
    row = means[-1]
    work, mean = f"{row['Kinds']} kinds of matrix, mean", two_digits(row["Ours / peer, geometric mean"])
    return [*worst, [work, row["Unknowns"], "", "SciPy or PyAMG, tuned to each", "", mean]]


def matrices(groups, *_):
    picked = []
    for row in groups:
        group, mean = row["Matrices"].lower(), row["Ours / peer, geometric mean"]
        peer = "`spsolve`" if "nonsingular" in group else "`lsmr`, `pinv` or `spsolve`"
        picked.append([f"{row['Count']} public matrices, {group}, mean", "", "", peer, "", two_digits(mean)])
    return picked


def headlines(fresh=None):
    """`fresh` holds the text of sections, by name, to take in place of what the manual has."""
    rows = []
    for section in one_load, many_columns, repeated, applications, matrices:
        text = (fresh or {}).get(section.__name__) or pages.read(section.__name__)
        rows += section(*pages.tables(text))
    return table(["Problem", "Unknowns", "Our time", "Fastest peer", "Peer's time", "Ours / peer"], rows)


if __name__ == "__main__":
    pages.write("headlines", headlines())
