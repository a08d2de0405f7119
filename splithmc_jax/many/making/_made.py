"""One set's target: what goes to the device, and what stays on the host."""

import collections
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from ..._support.arrays import Array, Layout, PyTree, pytree
from ..._support.factors import Factor
from ..._support.functions import Target
from ...adaptation.stages._traced import first_guess
from ...rows._rows import lengthened
from ...targets._coordinates import Coordinates
from ...targets._freezing import snapshot
from ...targets._names import Names
from ...targets._problem import Problem


class Parts(NamedTuple):
    """What the sampler needs of a set's target, at one vector."""

    logdensity: Array
    guess: tuple[Array, Array | None]  # a start, and its widths if they are known
    output: tuple[PyTree, list[Array]]  # the draw to keep, and other arrays to diagnose


@pytree
class Model:
    density: Target
    basis: Any
    position: PyTree
    guess: tuple[Array, Array | None]
    constrain: Callable[[PyTree], PyTree] | None

    def parts(self, vector: Array, keep: Callable[[PyTree], PyTree] | None) -> Parts:
        coordinates = Coordinates(self.density, self.basis, Layout.of(self.position))
        position = coordinates.to_position(vector)
        draw = position if self.constrain is None else self.constrain(position)
        if keep is None:
            return Parts(self.density(vector), self.guess, (draw, []))
        kept = snapshot(keep, draw, name="keep")(draw)
        return Parts(self.density(vector), self.guess, (kept, jax.tree.leaves(position)))


class About(NamedTuple):
    """What is known of a set's target on the host."""

    coordinates: Coordinates  # with `density` and `prior` set to None
    names: Names
    notes: tuple[str, ...]  # the warnings raised while the target was made
    meanings: dict[str, str]  # this field and the next two come from the `Problem`
    rounding: float
    check: Callable[[Array, Factor], list[str]] | None
    is_raw: bool  # the draws are the positions, with no constraining map
    revision: int


class Made(NamedTuple):
    """One set's target, with snapshots of its functions taken when it was made."""

    problem: Problem
    position: PyTree
    density: Any
    constrain: Callable[[PyTree], PyTree] | None
    notes: tuple[str, ...]

    def model(self, num_rows: int = 0) -> tuple[Model, About]:
        """The target's `Model` and `About`. A sum over rows is padded to `num_rows`, if given."""
        problem, position, density, constrain, notes = self
        if problem.num_rows and num_rows:
            density = problem.placed(density, lambda x: x, lambda rows: lengthened(rows, num_rows))
        coordinates = problem.coordinates(density, position)
        guess = first_guess(problem, coordinates, position)
        model = Model(coordinates.density, coordinates.basis, position, guess, constrain)
        unused: Any = {"density": None, "prior": None}
        check = functools.partial(problem.check, density, coordinates) if problem.rows else None
        facts = problem.names, notes, problem.meanings, problem.rounding, check
        return model, About(
            coordinates._replace(**unused), *facts, constrain is None, problem.revision
        )


def with_meanings_compared(abouts: dict[int, About]) -> dict[int, About]:
    """`abouts`, with a note for each set whose `meanings` differ from the most common ones.

    If no two sets agree, every set gets the note.
    """
    by_topic: dict[str, dict[int, str]] = collections.defaultdict(dict)
    for index, about in abouts.items():
        for message, meaning in about.meanings.items():
            by_topic[message][index] = meaning
    abouts = dict(abouts)
    for message, meanings in by_topic.items():
        ((usual, count),) = collections.Counter(meanings.values()).most_common(1)
        for index, own in meanings.items():
            if own != usual or count == 1 < len(meanings):
                notes = (*abouts[index].notes, message.replace("{}", own, 1))
                abouts[index] = abouts[index]._replace(notes=notes)
    return abouts
