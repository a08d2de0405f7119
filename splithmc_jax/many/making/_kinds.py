"""Make each set's target, and group the targets that are one program with different data."""

import collections
import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._support import checks
from ..._support.arrays import Array, PyTree, leaf_names
from ..._support.functions import Target
from ..._support.progress import Progress
from ...results.many._alignment import Form
from ...targets._freezing import snapshots
from ...targets._indexes import has_indexes
from ...targets._problem import problem_of
from ...targets._tracing import Traced, trace
from ..padding._ragged import rung
from ._data import DataSets, Stack
from ._made import About, Made, Model, Parts, with_meanings_compared
from ._narrowing import blurs, may_overflow

_NO_ROWS = "It has no rows."


class Kind(NamedTuple):
    """Sets whose targets are one program with different data.

    `function(row, vector)` gives the `Parts` of the set that has that row of `data`.
    """

    indexes: list[int]
    function: Traced
    data: list[np.ndarray]
    is_regression: bool = False
    has_stand_ins: bool = False  # `make_target` was given tracers, and not the sets' own arrays
    has_indexes: bool = True  # the user's own code may hold an index that is out of range

    @property
    def vector(self) -> Any:
        aval = self.function.program.jaxpr.invars[-1].aval
        return jax.ShapeDtypeStruct(aval.shape, aval.dtype)

    @property
    def output(self) -> tuple[PyTree, list[Any]]:
        """The shapes and dtypes of `Parts.output`."""
        program = self.function.program
        shapes = (jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in program.jaxpr.outvars)
        return program.outputs.unflatten(shapes).output


class Targets:
    """The targets of all the sets, grouped into kinds.

    `kinds` holds every set that has a target. `about` and `failures` are keyed by a set's index.
    """

    def __init__(
        self,
        make_target: Callable[[Any], Target],
        sets: DataSets,
        start: PyTree,
        keep: Callable[[PyTree], PyTree] | None,
        progress: Progress,
        *,
        stand_ins: bool = True,
    ) -> None:
        self.make, self.sets, self.start, self.keep = make_target, sets, start, keep
        self.about: dict[int, About] = {}
        self.failures = dict.fromkeys(sets.empty, _NO_ROWS)
        self.kinds: list[Kind] = []
        self._first_error: Exception | None = None
        progress.begin("set-up", len(sets.labels), "sets")
        for kind in itertools.takewhile(bool, map(self._traced, sets.stacks * stand_ins)):
            self.kinds.append(kind)
            progress.tick(len(kind.indexes))
        others = [index for stack in sets.stacks[len(self.kinds) :] for index in stack.indexes]
        self.kinds += self._gathered(self._one_by_one(sorted(others), progress))
        if not self.kinds:
            raise self._first_error or ValueError("No set has any rows.")
        self.about = with_meanings_compared(self.about)

    def _made(self, data: Any) -> Made:
        with checks.collected_warnings() as notes:
            if not callable(target := self.make(data)):
                raise TypeError(f"make_target must return a target, not a {type(target).__name__}.")
            problem = problem_of(target)
            position = problem.conformed(checks.start(target, self.start))
            density, constrain = snapshots((problem.density, problem.constrain), position)
        return Made(problem, position, density, constrain, tuple(notes))

    def _kind(self, indexes: list[int], build: Callable[[Any], Model], data: list[Any]) -> Kind:
        """Trace the `Kind` of these sets. `build` makes a model from one row of `data`."""
        vector = jax.eval_shape(lambda row: build(row).guess[0], row := row_of(data))
        function = trace(lambda row, x: build(row).parts(x, self.keep), (row, vector), "target")
        return Kind(indexes, function, data)

    def _traced(self, stack: Stack) -> Any:
        """One `Kind` for a whole stack, from calling `make_target` on tracers.

        None if that fails, would skip a check of the data, or might change values in 32 bits.
        """
        data, structure = jax.tree.flatten(stack.arrays)
        if not data or blurs(data):
            return None

        def build(row: list[Array]) -> Model:
            if (made := self._made(jax.tree.unflatten(structure, row))).problem.checks_data:
                raise TypeError("Its data must be concrete.")
            model, about = made.model()
            self.about |= dict.fromkeys(stack.indexes, about)
            return model

        try:
            kind = self._kind(stack.indexes, trace(build, (row := row_of(data),), "target"), data)
            if kind.function.program.fingerprint.has_custom_derivatives:  # a rule may hold tracers
                gradient = jax.grad(lambda *x: kind.function(*x).logdensity, 1)
                jax.eval_shape(gradient, row, kind.vector)
        except Exception:  # a real error is raised again when the targets are made one by one
            return None
        function = kind.function
        if may_overflow(function) and self.plain(stack.indexes[0], function) is not function:
            return None
        return kind._replace(has_stand_ins=True)

    def plain(self, index: int, traced: Traced) -> Traced | None:
        """Trace a set's `Parts` from its own arrays, as a reference for the stand-in `traced`.

        Returns `traced` itself if the target works only on JAX arrays, and None on any other error.
        """

        def parts(vector: Array) -> Parts:
            return self._made(self.sets.get(index)).model()[0].parts(vector, self.keep)

        try:
            return trace(parts, (traced.program.jaxpr.invars[-1].aval,), "target")
        except (AttributeError, TypeError):
            return traced
        except Exception:
            return None

    @contextlib.contextmanager
    def _failing_alone(self, indexes: list[int]) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._first_error = self._first_error or error
            self.failures |= dict.fromkeys(indexes, explain(error))

    def _one_by_one(self, indexes: list[int], progress: Progress) -> dict[int, Made]:
        made = {}
        for index in indexes:
            with self._failing_alone([index]):
                made[index] = self._made(self.sets.get(index))
            progress.tick()
        return made

    def _gathered(self, made: dict[int, Made]) -> list[Kind]:
        alike: dict[Any, dict[int, list[np.ndarray]]] = collections.defaultdict(dict)
        longest = max((x.problem.num_rows for x in made.values()), default=0)
        for index, own in made.items():
            length = rung(own.problem.num_rows, longest, len(self.sets.labels))
            with self._failing_alone([index]):
                model, self.about[index] = own.model(longest if self.sets.is_stacked else length)
                leaves, structure = jax.tree.flatten(model)
                leaves = [np.asarray(x) for x in leaves]
                alike[structure, *((x.shape, x.dtype) for x in leaves)][index] = leaves
        kinds = []
        for (structure, *_), rows in alike.items():
            data = [np.stack(column) for column in zip(*rows.values(), strict=True)]
            with self._failing_alone(indexes := list(rows)):
                kind = self._kind(indexes, structure.unflatten, data)
                problem, _, density, *_ = made[indexes[0]]
                kind = kind._replace(is_regression=problem.checks_data)
                kinds.append(kind._replace(has_indexes=has_indexes(density)))
        return kinds

    @functools.cached_property
    def example(self) -> PyTree:
        """The shapes of one draw, from the kind that has the most sets."""
        return max(self.kinds, key=lambda kind: len(kind.indexes)).output[0]

    def forms(self) -> list[Form | None]:
        """Each set's `Form`, or None for a set that has failed.

        A set whose draws differ in structure from `example` is moved to `failures` here.
        """

        def outline(draw: PyTree) -> Any:
            return jax.tree.structure(draw), [x.ndim for x in jax.tree.leaves(draw)]

        if not any(x.size for x in jax.tree.leaves(self.example)):
            raise ValueError("keep must return at least one value.")
        forms: dict[int, Form] = {}
        for kind in self.kinds:
            draw = kind.output[0]
            shapes = dict(zip(leaf_names(draw), map(np.shape, jax.tree.leaves(draw)), strict=True))
            if outline(draw) == outline(self.example):
                names = {index: self.about[index].names for index in kind.indexes}
                shared = {
                    id(x): Form(shapes, x) for x in {id(x): x for x in names.values()}.values()
                }
                forms |= {index: shared[id(x)] for index, x in names.items()}
            else:
                note = f"Its draws have other parts than those of the other sets: {shapes}."
                self.failures |= dict.fromkeys(kind.indexes, note)
        self.kinds = [kind for kind in self.kinds if kind.indexes[0] in forms]
        return [*map(forms.get, range(len(self.sets.labels)))]


def explain(error: Exception) -> str:
    return str(error) if type(error) is ValueError else f"{type(error).__name__}: {error}"


def row_of(data: list[np.ndarray]) -> list[Any]:
    return [jax.ShapeDtypeStruct(x.shape[1:], jax.numpy.result_type(x)) for x in data]
