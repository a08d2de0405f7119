"""`Problem`, which is all that the sampler knows of a target. `problem_of` makes one."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Array, Layout, PyTree, leaf_names
from .._support.checks import warn
from .._support.factors import Diagonal, Factor
from .._support.functions import Flat, Target, as_pytree
from .._support.varying import is_tracing
from ._coordinates import Coordinates
from ._freezing import prepare, snapshots
from ._indexes import index_warnings
from ._names import Names

Arrays = dict[str, np.ndarray]
Place = Callable[[PyTree], PyTree]


IMPROPER = (
    "The evidence needs a proper prior, and that of {} is not. Replace the improper prior with one "
    "that integrates to one. If a factor already makes it so, pass assume_normalised=True."
)


class Pointwise(NamedTuple):
    """Pointwise results: each field maps an outcome's name to its values for every row."""

    log_likelihood: Arrays
    predictive: Arrays | None
    is_excluded: Arrays  # the row has no weight, or is masked
    latent: Arrays | None = None  # draws of the summed sites, on which the rest is conditional


class Problem:
    """The sampler's view of a target.

    This base class serves a plain function. A model registers a subclass with `problem_of`.
    """

    rows: Any = None  # the density as a `rows.Posterior`, if the splits over rows can take it
    num_rows = 0  # the row count, if the density is a plain sum over rows that a mesh can divide
    is_local = False  # each process holds only its own rows
    constrain: Callable[[PyTree], PyTree] | None = None  # from a position to a draw
    guess: tuple[Array, Array] | None = None  # a mean and sds, if the model standardises itself
    rounding = 0.0  # rounding error in the log density, beyond what its magnitude implies
    checks_data = False  # building the model checks its data, unless they are traced
    num_hidden = 0  # standard normal coordinates of a position that its draw leaves open
    is_imported = False  # the start came from an import's search, which may change between releases
    revision = 0  # raised whenever the library changes its own part of the traced density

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
        """Whatever the data decided about the meaning of the parameters, such as a baseline level.

        Each key is the warning for a set of `sample_many` whose value differs from the other sets',
        with `{}` in place of that value.
        """
        return {}

    def conformed(self, position: PyTree) -> PyTree:
        """The position, cast to the precision in which the target is sampled."""
        return position

    def coordinates(self, density: Any, position: PyTree) -> Coordinates:
        """The target's log density as a function of a flat vector, with the map to positions.

        Here and in `placed`, `density` is `self.density` after `freeze`.
        """
        layout = Layout.of(position)
        return Coordinates(Flat(density, layout), Diagonal(1.0), layout)

    def placed(self, density: Any, place: Place, place_rows: Place) -> Any:
        return place(density)

    def position_names(self, shapes: dict[str, tuple[int, ...]]) -> list[str]:
        """The user's name for each entry of a position whose leaves have these names and shapes."""
        return self.names.entries_of(shapes)

    def check(self, rows: Any, coordinates: Coordinates, mean: Array, factor: Factor) -> list[str]:
        """The model's own warnings, given the Gaussian that warm-up fitted in `coordinates`."""
        return []

    def positions(self, draws: PyTree, rng: np.random.Generator) -> PyTree:
        """Invert `constrain` over one leading axis. What a draw leaves open is drawn from `rng`."""
        return draws

    def log_constant(self, position: PyTree) -> float:
        """The constant that the density omits from log(prior × likelihood)."""
        return 0.0

    def prior_mass(self, position: PyTree, key: Any) -> tuple[float, float]:
        """The log of the prior's integral, and its standard error. Raise if it is improper."""
        return 0.0, 0.0

    def pointwise(self, draws: PyTree, key: Array | None) -> Pointwise | None:
        """Each row's log likelihood, and simulated outcomes if a key is given.

        None if the target has no observed outcomes.
        """
        return None


@functools.singledispatch
def problem_of(target: Target) -> Problem:
    return Problem(target)


def coordinates_of(target: Target, position: PyTree) -> Coordinates:
    """Freeze the target's density, and return its `Coordinates`. Warn of an index out of range."""
    problem = problem_of(target)
    snapshot = snapshots(problem.density, position)
    if not is_tracing():
        for message in index_warnings(snapshot, position):
            warn(message)
    return problem.coordinates(prepare(snapshot), position)


def position_names(target: Target, layout: Layout) -> list[str]:
    leaves = leaf_names(layout.structure.unflatten(range(len(layout.shapes))))
    return problem_of(target).position_names(dict(zip(leaves, layout.shapes, strict=True)))
