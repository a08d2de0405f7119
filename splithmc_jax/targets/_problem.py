"""All that the sampler knows of a target. A target becomes one at the door."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Array, Layout, PyTree, leaf_names
from .._support.factors import Diagonal, Factor
from .._support.functions import Flat, Target, as_pytree
from ._coordinates import Coordinates
from ._freezing import freeze
from ._names import Names

Arrays = dict[str, np.ndarray]
Place = Callable[[PyTree], PyTree]


IMPROPER = (
    "The evidence needs a proper prior, and that of {} is not. Give it a distribution that "
    "integrates to one."
)


class Pointwise(NamedTuple):
    """For each outcome, a value for each row."""

    log_likelihood: Arrays
    predictive: Arrays | None
    is_excluded: Arrays  # the row has no weight, or is masked


class Problem:
    """This one is of a plain function. A model registers a subclass with `problem_of`."""

    rows: Any = None  # the density as a `rows.Posterior`, if the splits over rows can take it
    num_rows = 0  # of a density that is a plain sum over rows, which a mesh can divide
    is_local = False  # each process holds only its own rows
    constrain: Callable[[PyTree], PyTree] | None = None  # from a position to a draw
    guess: tuple[Array, Array] | None = None  # a mean and sds, if it has standardised itself
    rounding = 0.0  # error in the log density, beyond that of its own size
    checks_data = False  # making it does, unless the data are traced
    hides_parameters = False  # its draws do not determine its positions
    is_imported = False  # its start was searched for, by code that may change

    def __init__(self, target: Target) -> None:
        self.density = as_pytree(target)  # without names and outputs, so that more share a program

    @property
    def names(self) -> Names:
        return Names({}, {})

    @property
    def observed(self) -> Arrays:
        return {}

    @property
    def meanings(self) -> dict[str, str]:
        """What its data have decided about the meaning of its parameters.

        Each key is the warning for a set that differs from the rest, with `{}` for its value.
        """
        return {}

    def conformed(self, position: PyTree) -> PyTree:
        """In the precision that it samples in."""
        return position

    def coordinates(self, density: Any, position: PyTree) -> Coordinates:
        """`density` is its own, once that has been frozen. So it is below."""
        layout = Layout.of(position)
        return Coordinates(Flat(density, layout), Diagonal(1.0), layout)

    def placed(self, density: Any, place: Place, place_rows: Place) -> Any:
        return place(density)

    def position_names(self, shapes: dict[str, tuple[int, ...]]) -> list[str]:
        """The user's name for each entry of a position whose leaves have these names and shapes."""
        return self.names.entries_of(shapes)

    def check(self, rows: Any, coordinates: Coordinates, mean: Array, factor: Factor) -> list[str]:
        """Its own warnings, once warm-up has fitted this Gaussian in these coordinates."""
        return []

    def positions(self, draws: PyTree, rng: np.random.Generator) -> PyTree:
        """The inverse of `constrain`, over one leading axis. What draws hide is drawn afresh."""
        return draws

    def log_constant(self, position: PyTree) -> float:
        """What its density leaves out of log(prior × likelihood). It refuses an improper prior."""
        return 0.0

    def pointwise(self, draws: PyTree, key: Array | None) -> Pointwise | None:
        """None if it knows no outcomes. New ones are drawn only if there is a key."""
        return None


@functools.singledispatch
def problem_of(target: Target) -> Problem:
    return Problem(target)


def coordinates_of(target: Target, position: PyTree) -> Coordinates:
    """For the target as it stands now."""
    problem = problem_of(target)
    return problem.coordinates(freeze(problem.density, position), position)


def position_names(target: Target, layout: Layout) -> list[str]:
    leaves = leaf_names(layout.structure.unflatten(range(len(layout.shapes))))
    return problem_of(target).position_names(dict(zip(leaves, layout.shapes, strict=True)))
