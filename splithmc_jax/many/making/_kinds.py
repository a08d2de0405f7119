"""Make each set's target, and gather those that are one program with other data."""

import collections
import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._support import checks
from ..._support.arrays import Array, Layout, PyTree, leaf_names, pytree
from ..._support.factors import Factor
from ..._support.functions import Target
from ..._support.progress import Progress
from ...adaptation.pure._stages import first_guess
from ...results.many._alignment import Form
from ...rows._rows import lengthened
from ...targets._coordinates import Coordinates
from ...targets._freezing import snapshot, snapshots
from ...targets._names import Names
from ...targets._problem import Problem, problem_of
from ...targets._tracing import Traced, trace
from ..padding._ragged import rung
from ._data import DataSets, Stack
from ._narrowing import blurs, may_overflow

_NO_ROWS = "It has no rows."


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
        coordinates = Coordinates(self.density, self.basis, Layout.of(self.position))
        position = coordinates.to_position(vector)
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
    is_regression: bool = False
    has_stand_ins: bool = False  # `make_target` was given tracers, and not the sets' own arrays

    @property
    def vector(self) -> Any:
        aval = self.function.program.jaxpr.invars[-1].aval
        return jax.ShapeDtypeStruct(aval.shape, aval.dtype)

    @property
    def output(self) -> tuple[PyTree, list[Any]]:
        """The shapes of that part."""
        program = self.function.program
        shapes = (jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in program.jaxpr.outvars)
        return program.outputs.unflatten(shapes).output


class About(NamedTuple):
    """What is known of a set's target on the host."""

    coordinates: Coordinates  # without its density
    names: Names
    notes: tuple[str, ...]  # the warnings that making it gave
    meanings: dict[str, str]  # these three are the `Problem`'s
    rounding: float
    check: Callable[[Array, Factor], list[str]] | None
    is_raw: bool  # its draws are its positions


class _Made(NamedTuple):
    """A target as it stood when it was made."""

    problem: Problem
    position: PyTree
    density: Any
    constrain: Callable[[PyTree], PyTree] | None
    notes: tuple[str, ...]

    def model(self, num_rows: int = 0) -> tuple[_Model, About]:
        """Padded to this many rows, if it is a sum over rows."""
        problem, position, density, constrain, notes = self
        if problem.num_rows and num_rows:
            density = problem.placed(density, lambda x: x, lambda rows: lengthened(rows, num_rows))
        coordinates = problem.coordinates(density, position)
        guess = first_guess(problem, coordinates, position)
        model = _Model(coordinates.density, coordinates.basis, position, guess, constrain)
        unused: Any = {"density": None, "prior": None}
        check = functools.partial(problem.check, density, coordinates) if problem.rows else None
        facts = problem.names, notes, problem.meanings, problem.rounding, check
        return model, About(coordinates._replace(**unused), *facts, constrain is None)


class Targets:
    """Its `kinds` hold every set that has a target. `about` and `failures` go by a set's number."""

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
        self._compare_meanings()

    def _made(self, data: Any) -> _Made:
        with checks.collected_warnings() as notes:
            if not callable(target := self.make(data)):
                raise TypeError(f"make_target must return a target, not a {type(target).__name__}.")
            problem = problem_of(target)
            position = problem.conformed(checks.start(target, self.start))
            density, constrain = snapshots((problem.density, problem.constrain), position)
        return _Made(problem, position, density, constrain, tuple(notes))

    def _kind(self, indexes: list[int], build: Callable[[Any], _Model], data: list[Any]) -> Kind:
        """`build` makes a model from one row of `data`."""
        vector = jax.eval_shape(lambda row: build(row).guess[0], row := row_of(data))
        function = trace(lambda row, x: build(row).parts(x, self.keep), (row, vector), "target")
        return Kind(indexes, function, data)

    def _traced(self, stack: Stack) -> Any:
        """The kind of all its targets, made at once, or None if that would lose a check."""
        data, structure = jax.tree.flatten(stack.arrays)
        if not data or blurs(data):
            return None

        def build(row: list[Array]) -> _Model:
            if (made := self._made(jax.tree.unflatten(structure, row))).problem.checks_data:
                raise TypeError("Its data must be concrete.")
            model, about = made.model()
            self.about |= dict.fromkeys(stack.indexes, about)
            return model

        try:
            kind = self._kind(stack.indexes, trace(build, (row := row_of(data),), "target"), data)
            if kind.function.program.fingerprint.has_custom_derivatives:  # which may hold the data
                vector = kind.function.program.jaxpr.invars[-1].aval
                jax.eval_shape(jax.grad(lambda *x: kind.function(*x).logdensity, 1), row, vector)
        except Exception:  # a true fault shows again when the targets are made one by one
            return None
        return None if may_overflow(kind.function) else kind._replace(has_stand_ins=True)

    def plain(self, index: int, traced: Traced) -> Traced | None:
        """What `traced` stands for: the `Parts` of a set, from its own arrays. None if it fails."""

        def parts(vector: Array) -> Parts:
            return self._made(self.sets.get(index)).model()[0].parts(vector, self.keep)

        try:
            return trace(parts, (traced.program.jaxpr.invars[-1].aval,), "target")
        except (AttributeError, TypeError):  # it needs JAX's arrays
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

    def _one_by_one(self, indexes: list[int], progress: Progress) -> dict[int, _Made]:
        made = {}
        for index in indexes:
            with self._failing_alone([index]):
                made[index] = self._made(self.sets.get(index))
            progress.tick()
        return made

    def _gathered(self, made: dict[int, _Made]) -> list[Kind]:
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
                kinds.append(kind._replace(is_regression=made[indexes[0]].problem.checks_data))
        return kinds

    def _compare_meanings(self) -> None:
        """A set is told if it differs from the most, and every set if no two are alike."""
        by_topic: dict[str, dict[int, str]] = collections.defaultdict(dict)
        for index, about in self.about.items():
            for message, meaning in about.meanings.items():
                by_topic[message][index] = meaning
        for message, meanings in by_topic.items():
            ((usual, count),) = collections.Counter(meanings.values()).most_common(1)
            for index, own in meanings.items():
                if own != usual or count == 1 < len(meanings):
                    about, note = self.about[index], message.replace("{}", own, 1)
                    self.about[index] = about._replace(notes=(*about.notes, note))

    @functools.cached_property
    def example(self) -> PyTree:
        """The shapes of a draw of the most usual kind."""
        return max(self.kinds, key=lambda kind: len(kind.indexes)).output[0]

    def forms(self) -> list[Form | None]:
        """This also sets aside the sets whose draws are unlike those of the rest."""

        def outline(draw: PyTree) -> Any:
            return jax.tree.structure(draw), [x.ndim for x in jax.tree.leaves(draw)]

        if not any(x.size for x in jax.tree.leaves(self.example)):
            raise ValueError("keep must return at least one value.")
        forms: dict[int, Form] = {}
        for kind in self.kinds:
            draw = kind.output[0]
            shapes = dict(zip(leaf_names(draw), map(np.shape, jax.tree.leaves(draw)), strict=True))
            if outline(draw) == outline(self.example):
                forms |= {index: Form(shapes, self.about[index].names) for index in kind.indexes}
            else:
                note = f"Its draws have other parts than those of the other sets: {shapes}."
                self.failures |= dict.fromkeys(kind.indexes, note)
        self.kinds = [kind for kind in self.kinds if kind.indexes[0] in forms]
        return [*map(forms.get, range(len(self.sets.labels)))]


def explain(error: Exception) -> str:
    return str(error) if type(error) is ValueError else f"{type(error).__name__}: {error}"


def row_of(data: list[np.ndarray]) -> list[Any]:
    return [jax.ShapeDtypeStruct(x.shape[1:], jax.numpy.result_type(x)) for x in data]
