"""Make each set's target, and gather those that are one program with other data."""

import collections
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._support import checks
from .._support.arrays import Array, Layout, PyTree, leaf_names, pytree
from .._support.functions import Target
from .._support.progress import Progress
from ..adaptation.pure._stages import first_guess
from ..results.many._alignment import Form
from ..rows._rows import Rows, lengthened
from ..targets._coordinates import Coordinates
from ..targets._freezing import loses_precision, snapshot, snapshots
from ..targets._problem import Problem, problem_of
from ..targets._tracing import Traced, trace
from ._data import DataSets, Stack
from .rewriting._ragged import rung

_NO_ROWS = "It has no rows."
_NUM_CHECKED = 16  # sets of a stack, for values that 32 bits cannot tell apart


class Parts(NamedTuple):
    """What the sampler needs of a set's target, at one vector."""

    logdensity: Array
    guess: tuple[Array, Array | None]  # a start, and its widths if they are known
    output: tuple[PyTree, list[Array]]  # the draw to keep, and what else to check


@pytree
class _Model:
    density: Target
    basis: Any
    position: PyTree
    guess: tuple[Array, Array | None]
    constrain: Callable[[PyTree], PyTree] | None

    def parts(self, vector: Array, keep: Callable[[PyTree], PyTree] | None) -> Parts:
        position = Coordinates(self.density, self.basis, Layout.of(self.position)).to_position(
            vector
        )
        draw = position if self.constrain is None else self.constrain(position)
        if keep is None:
            return Parts(self.density(vector), self.guess, (draw, []))
        kept = snapshot(keep, draw, name="keep")(draw)
        return Parts(self.density(vector), self.guess, (kept, jax.tree.leaves(position)))


class Kind(NamedTuple):
    """`function(data, vector)` gives the `Parts` of the set with that row of `data`."""

    indexes: list[int]
    function: Traced
    data: list[np.ndarray]


class About(NamedTuple):
    """What is known of a set's target on the host."""

    coordinates: Coordinates  # without its density
    names: Any
    notes: tuple[str, ...]  # the warnings that making it gave


class Targets:
    """Attributes:
    kinds: They hold every set that has a target.
    about: By the number of the set, as are `forms` and `failures`.
    """

    def __init__(
        self,
        make_target: Callable[[Any], Target],
        sets: DataSets,
        start: PyTree,
        keep: Callable[[PyTree], PyTree] | None,
        progress: Progress,
    ) -> None:
        self.make, self.sets, self.start, self.keep = make_target, sets, start, keep
        self.about: dict[int, About] = {}
        self.failures = dict.fromkeys(sets.empty, _NO_ROWS)
        self._errors: list[Exception] = []
        self._is_traceable = True
        self.kinds, others = [], []
        progress.begin("set-up", len(sets.labels), "sets")
        for stack in sets.stacks:
            if kind := self._traced(stack):
                self.kinds.append(kind)
                progress.tick(len(stack.indexes))
            else:
                others += stack.indexes
        self.kinds += self._one_by_one(sorted(others), progress)
        if not self.kinds:
            raise self._errors[0] if self._errors else ValueError("No set has any rows.")

    def _model(self, data: Any) -> tuple[_Model, Problem, About]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", checks.SamplingWarning)
            if not callable(target := self.make(data)):
                raise TypeError(f"make_target must return a target, not a {type(target).__name__}.")
            problem = problem_of(target)
            position = problem.conformed(checks.start(target, self.start))
            density, constrain = snapshots((problem.density, problem.constrain), position)
        notes = tuple(str(x.message) for x in caught if x.category is checks.SamplingWarning)
        for other in (x for x in caught if x.category is not checks.SamplingWarning):
            warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)
        if problem.num_rows:
            density = problem.placed(density, lambda x: x, self._padded)
        coordinates = problem.coordinates(density, position)
        guess = first_guess(problem, coordinates, position)
        model = _Model(coordinates.density, coordinates.basis, position, guess, constrain)
        unused: Any = {"density": None, "prior": None}
        return model, problem, About(coordinates._replace(**unused), problem.names, notes)

    def _padded(self, rows: Rows) -> Rows:
        return lengthened(rows, rung(rows.length, len(self.sets.labels)))

    def _kind(self, indexes: list[int], build: Callable[[Any], _Model], data: list[Any]) -> Kind:
        """`build` makes a model from one row of `data`."""
        row = [jax.ShapeDtypeStruct(x.shape[1:], jax.numpy.result_type(x)) for x in data]
        vector = jax.eval_shape(lambda row: build(row).guess[0], row)
        function = trace(lambda row, x: build(row).parts(x, self.keep), (row, vector), "target")
        return Kind(indexes, function, data)

    def _traced(self, stack: Stack) -> Kind | None:
        """Make all the targets at once, if that loses none of the checks of making each."""
        data, structure = jax.tree.flatten(stack.arrays)
        some = (x[:: max(len(x) // _NUM_CHECKED, 1)] for x in data)
        if not (data and self._is_traceable) or any(map(loses_precision, (*data, *_rows(some)))):
            return None
        found: list[About] = []

        def build(row: list[Array]) -> _Model:
            model, problem, about = self._model(structure.unflatten(row))
            if problem.checks_data:
                raise TypeError("Its data must be concrete.")
            found.append(about)
            return model

        row = [jax.ShapeDtypeStruct(x.shape[1:], jax.numpy.result_type(x)) for x in data]
        try:
            maker = trace(build, (row,), "target")
        except Exception:  # a true fault shows again when the targets are made one by one
            self._is_traceable = False
            return None
        self.about |= dict.fromkeys(stack.indexes, found[-1])
        return self._kind(stack.indexes, maker, data)

    def _one_by_one(self, indexes: list[int], progress: Progress) -> Iterator[Kind]:
        alike = collections.defaultdict(dict)  # type: ignore[var-annotated]
        for index in indexes:
            try:
                model, _, self.about[index] = self._model(self.sets.get(index))
            except Exception as error:
                self._errors.append(error)
                self.failures[index] = explain(error)
            else:
                leaves, structure = jax.tree.flatten(model)
                leaves = [np.asarray(x) for x in leaves]
                alike[structure, *((x.shape, x.dtype) for x in leaves)][index] = leaves
            progress.tick()
        for (structure, *_), rows in alike.items():
            data = [np.stack(column) for column in zip(*rows.values(), strict=True)]
            yield self._kind(list(rows), structure.unflatten, data)

    @functools.cached_property
    def example(self) -> PyTree:
        """The shapes of a draw of the most usual kind."""
        return _draw_of(max(self.kinds, key=lambda kind: len(kind.indexes)))

    def forms(self) -> list[Form | None]:
        """This also sets aside the sets whose draws are unlike those of the rest."""

        def outline(draw: PyTree) -> Any:
            return jax.tree.structure(draw), [x.ndim for x in jax.tree.leaves(draw)]

        if not any(x.size for x in jax.tree.leaves(self.example)):
            raise ValueError("keep must return at least one value.")
        forms: list[Form | None] = [None] * len(self.sets.labels)
        for kind in list(self.kinds):
            draw = _draw_of(kind)
            shapes = dict(
                zip(leaf_names(draw), (x.shape for x in jax.tree.leaves(draw)), strict=True)
            )
            is_alike = outline(draw) == outline(self.example)
            for index in kind.indexes:
                if is_alike:
                    forms[index] = Form(shapes, self.about[index].names)
                else:
                    self.failures[index] = f"Its draws have other parts than the rest: {shapes}."
            self.kinds = [x for x in self.kinds if is_alike or x is not kind]
        return forms


def explain(error: Exception) -> str:
    return str(error) if type(error) is ValueError else f"{type(error).__name__}: {error}"


def _rows(arrays: Iterator[np.ndarray]) -> list[np.ndarray]:
    return [row for array in arrays for row in array]


def _draw_of(kind: Kind) -> PyTree:
    program = kind.function.program
    shapes = (jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in program.jaxpr.outvars)
    return program.outputs.unflatten(shapes).output[0]
