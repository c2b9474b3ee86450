"""What a factor back end offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple, Protocol

import numpy as np
from numpy import ndarray

from .._algebra.blocks import block_cost
from .._algebra.matrix import Matrix, Walk
from .._kernels import structure
from .._kernels.factor import ordering
from .._runtime.budget import Budget
from .._runtime.lazy import lazy

#: Vectors that a solve multiplies its block by, before and after.
Scales = tuple[ndarray, ndarray]

# A diagonal entry of the equilibrated matrix is a poor pivot below this.
_WEAK_PIVOT = 1e-7


class Symmetry(Enum):
    HERMITIAN = auto()
    SYMMETRIC = auto()  #: complex, and equal to its transpose
    NONE = auto()

    @classmethod
    def of(cls, matrix: Matrix) -> "Symmetry":
        return cls.HERMITIAN if matrix.is_hermitian else cls.SYMMETRIC if matrix.is_symmetric else cls.NONE


@dataclass(frozen=True)
class Fill:
    """Of one triangle."""

    entries: float
    operations: float

    def times(self, other: "Fill") -> "Fill":
        return Fill(self.entries * other.entries, self.operations * other.operations)


#: The least share of the fill of minimum degree that nested dissection is likely to leave.
DISSECTION_GAIN = Fill(0.6, 0.3)


@dataclass(frozen=True)
class Cost:
    factor_seconds: float
    solve_seconds: float = 0.0
    bytes: float = 0.0
    column_share: float = block_cost(2) - 1  #: of a solve, for each further column of a block
    is_final: bool = True  #: otherwise it errs low, and a better estimate can be had

    def of_solves(self, solves: float, columns: int = 1) -> float:
        """The seconds for so many solves, each for a block of that many columns."""
        return solves * self.solve_seconds * (1 + self.column_share * (columns - 1))


class Pins(NamedTuple):
    """Rows and columns that a factor leaves out, since their pivots vanish."""

    rows: ndarray
    columns: ndarray


NO_PINS = Pins(np.zeros(0, np.intp), np.zeros(0, np.intp))


class Factor(Protocol):
    #: Whether it pins the row of each column that it pins.
    pins_diagonally: bool

    @property
    def pins(self) -> Pins: ...

    @property
    def indefinite(self) -> bool:
        """Whether the pivots failed to show that the matrix is Hermitian positive definite."""

    @property
    def log_determinant(self) -> float:
        """log |det F|, for the part F that is left without the pins."""

    def solve(self, B: ndarray, adjoint: bool = False, scales: Scales | None = None) -> ndarray:
        """F⁻¹B or F⁻ᴴB in a new block, which is zero at the pins and ignores B there."""
        ...


@dataclass(frozen=True)
class Pattern:
    """An equilibrated square matrix, and what a walk through its graph shows."""

    matrix: Matrix
    symmetry: Symmetry
    #: Whether pivots from the diagonal will do in any order, however small they look.
    is_quasi_definite: bool = False
    stages: ndarray | None = (
        None  #: if given, a pivot is sound once its neighbours of earlier stages are gone
    )

    @property
    def entries(self) -> int:
        return self.matrix.rows[1].size

    @lazy
    def weak_pivots(self) -> ndarray:
        if self.is_quasi_definite:
            return np.zeros(self.size, bool)
        return abs(self.matrix.diagonal) <= _WEAK_PIVOT

    @property
    def size(self) -> int:
        return self.matrix.shape[0]

    @lazy
    def hub_lengths(self) -> ndarray:
        """Of the rows that an ordering leaves to the end."""
        starts = self._graph[0]
        lengths = starts[1:] - starts[:-1]
        return lengths[lengths > self._hub].astype(float)

    @property
    def _hub(self) -> int:
        return int(10 * self._graph[1].size / self.size + 20)

    @lazy
    def _graph(self) -> tuple[ndarray, ndarray]:
        if self.is_nearly_symmetric:
            return self.matrix.rows[:2]
        starts, neighbours = ordering.undirected(*self.matrix.rows[:2])
        return (starts.astype(np.uint32) if neighbours.size < 2**32 else starts), neighbours

    @lazy
    def is_nearly_symmetric(self) -> bool:
        csr = self.matrix.csr
        if self.symmetry is not Symmetry.NONE:
            return True
        lopsided = abs(np.bincount(csr.indices, minlength=self.size) - np.diff(csr.indptr)).sum()
        return bool(lopsided <= 0.1 * csr.nnz)

    @lazy
    def _walk(self) -> Walk:
        if self.is_nearly_symmetric and not self.hub_lengths.size:  # then other prices have use for it too
            return self.matrix.walk
        return Walk(*structure.breadth_first(*self._graph, self._hub))

    @property
    def separators(self) -> Fill:
        """A level of the walk separates the graph, and a factor is dense on the widest."""
        hubs = self.hub_lengths.size
        return Fill(self._walk.width_squares + hubs**2, self._walk.width_cubes + hubs**3)

    @property
    def is_mesh(self) -> bool:
        return self._walk.is_mesh


class Backend(ABC):
    #: Whether it takes pivots from off the diagonal, and so is stable for any matrix.
    pivots = False

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern

    def fill(self, budget: Budget) -> Fill | None:
        """From a symbolic analysis, if this back end has one."""
        return None

    def hoped_cost(self, fill: Fill) -> Cost:
        """The best that its own analysis may come to, given the `fill` of minimum degree."""
        return self.cost(fill)

    def is_suitable(self, budget: Budget) -> bool:
        return True

    def analysis_seconds(self) -> float:
        return 0.0

    @abstractmethod
    def cost(self, fill: Fill) -> Cost:
        """Once any analysis is done."""

    @abstractmethod
    def factor(self, matrix: Matrix, pins: Pins | None, budget: Budget) -> Factor:
        """`matrix` has the pattern. Given `pins`, it leaves out those and more. Raises `Unstable`."""
