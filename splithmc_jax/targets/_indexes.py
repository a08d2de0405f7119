"""Find an index that is out of range. NumPy raises there, but JAX clamps it or drops the update.

The function is run with a stand-in value for whatever such an index reaches. An index is reported
only if that changes the result, so padding that is masked passes.
"""

import functools
import itertools
import linecache
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.lax import GatherScatterMode as Mode

from .._support.arrays import Array, PyTree
from .._support.compiled import compiled
from .._support.jaxprs import is_literal
from ._tracing import Program, Traced, trace

_MESSAGE = (
    "An index is out of bounds for an array of shape {shape}, at {place}. JAX raises no error "
    "there: it takes the nearest entry, or drops the update. Number groups from 0, or make the "
    'array longer. If it is meant, say so with .at[index] and mode="clip" or mode="drop".'
)
_MEANT = re.compile(r"mode *= *.(clip|drop|fill)")


class _StandIn(NamedTuple):
    real: float
    whole: int  # for integer results, which are most often indexes themselves


_WILD = _StandIn(np.nan, -(2**30) - 1)
_MILD = _StandIn(0.37, 0), _StandIn(0.73, 1)  # valid as a scale, a rate or a probability


class Indexes:
    """The indexing operations of a function whose first output is a log density."""

    def __init__(self, function: Traced) -> None:
        self._function, self._sites = function, _sites(function.program.jaxpr)

    def spoilt(self) -> Traced | None:
        """The log density, altered to be NaN if an index is out of range. None if none can be."""
        return self._with(self._sites, _WILD) if self._sites else None

    def warnings(self, *args: PyTree) -> list[str]:
        """A warning for the first out-of-range index that changes the result, or an empty list.

        This compiles a program for each indexing operation, so check with `spoilt` first.
        """
        for site, versions in zip(self._sites, self._versions, strict=True):
            first, second = np.asarray(values_of(versions, args))
            if abs(first - second) > 8 * np.finfo(first.dtype).eps * (1 + abs(first)):
                return [_MESSAGE.format(shape=site.invars[0].aval.shape, place=_place(site))]
        return []

    @functools.cached_property
    def _versions(self) -> list[list[Traced]]:
        return [[self._with([site], value) for value in _MILD] for site in self._sites]

    def _with(self, sites: list[Any], value: _StandIn) -> Traced:
        function, chosen = self._function, {*map(id, sites)}
        is_chosen = tuple(id(site) in chosen for site in _strays(function.program.jaxpr))
        return _altered(function.program, is_chosen, value).given(function.constants)


@compiled.at_level(0)
def values_of(functions: list[Traced], args: tuple[PyTree, ...]) -> Array:
    return jnp.stack([function(*args) for function in functions])


def has_indexes(snapshot: Any) -> bool:
    """Whether the user's functions in a snapshot hold an index that may be out of range."""
    parts = jax.tree.leaves(snapshot, is_leaf=lambda x: isinstance(x, Traced))
    return any(_sites(x.program.jaxpr) for x in parts if isinstance(x, Traced))


def index_warnings(function: Any, position: PyTree) -> list[str]:
    """Warn of an out-of-range index in a target's snapshot, evaluated at `position`.

    The snapshot may be a regression that holds functions of the user's.
    """
    if not has_indexes(function):
        return []
    if not isinstance(function, Traced):
        function = trace(function, (position,), "model")
    spoilt = (indexes := Indexes(function)).spoilt()
    if spoilt is None or np.isfinite(values_of([spoilt], (position,))):
        return []
    return indexes.warnings(position)


def _place(equation: Any) -> str:
    return source_info_util.summarize(equation.source_info) or "an unknown place"


def _may_stray(equation: Any) -> bool:
    name, mode = equation.primitive.name, equation.params.get("mode")
    if name == "dynamic_slice":  # as in `x[i]`, for one number
        pairs = zip(equation.invars[1:], equation.invars[0].aval.shape, strict=True)
        return not all(is_literal(start) and 0 <= start.val < length for start, length in pairs)
    if name == "gather":  # a dynamic slice under `vmap` asks for clipping, but collapses no axis
        is_slice = not equation.params["dimension_numbers"].collapsed_slice_dims
        return mode == Mode.PROMISE_IN_BOUNDS or (mode == Mode.CLIP and is_slice)
    # JAX's own `repeat` and `nonzero` drop whole numbers on purpose.
    is_scatter = name.startswith("scatter") and mode != Mode.CLIP and equation.invars[1].aval.size
    return bool(is_scatter) and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.inexact)


def _is_meant(equation: Any) -> bool:
    """Whether the equation's source line asks for an out-of-range mode, such as mode="clip".

    The jaxpr alone does not always tell an explicit mode from the default.
    """
    place = re.match(r"(.+?):(\d+)", _place(equation))
    return bool(place and _MEANT.search(linecache.getline(place[1], int(place[2]))))


def _inner(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _sites(jaxpr: Any) -> list[Any]:
    """The equations whose index may be out of range by mistake."""
    return [equation for equation in _strays(jaxpr) if not _is_meant(equation)]


def _strays(jaxpr: Any) -> Iterator[Any]:
    """The equations whose index may be out of range, in calls and loops too."""
    for equation in _inner(jaxpr).eqns:
        if _may_stray(equation):
            yield equation
        values = (x if isinstance(x, tuple) else [x] for x in equation.params.values())
        for value in itertools.chain.from_iterable(values):
            if hasattr(value, "eqns"):
                yield from _strays(value)


def _replaced(value: Any, replace: Callable[[Any], Any]) -> Any:
    """A jaxpr, or an equation's parameter, with `replace` applied to each equation in it."""
    if type(value) is tuple:
        return tuple(_replaced(x, replace) for x in value)
    if not hasattr(value, "eqns"):
        return value
    if _inner(value) is not value:
        return ClosedJaxpr(_replaced(value.jaxpr, replace), value.consts)
    equations = (
        new.replace(params={name: _replaced(x, replace) for name, x in new.params.items()})
        for new in map(replace, value.eqns)
    )
    return value.replace(eqns=[*equations])


def _spoilt(equation: Any, value: _StandIn) -> Any:
    """A replacement for an indexing equation, which uses `value` where an index is out of range."""
    name, params, dtype = equation.primitive.name, equation.params, equation.outvars[0].aval.dtype
    stand_in = np.array(value.real if jnp.issubdtype(dtype, jnp.inexact) else value.whole).astype(
        dtype
    )

    def spoilt(array: Array, *rest: Array) -> Array:
        def bind(array: Array, **changes: Any) -> Array:
            return equation.primitive.bind(array, *rest, **params | changes)

        if name == "dynamic_slice":
            room = np.subtract(array.shape, params["slice_sizes"])
            fits = jnp.array([(x >= 0) & (x <= n) for x, n in zip(rest, room, strict=True)])
            return jnp.where(fits.all(), bind(array), stand_in)
        if name == "gather":
            is_inside = bind(jnp.ones(array.shape, bool), mode=Mode.FILL_OR_DROP, fill_value=False)
            return jnp.where(is_inside, bind(array), stand_in)
        # A negative index is how `segment_sum` marks padding.
        axes = params["dimension_numbers"].scatter_dims_to_operand_dims
        is_beyond = (rest[0].reshape(-1, len(axes)) >= np.take(array.shape, axes)[None]).any()
        change = bind(array, mode=Mode.CLIP, unique_indices=False) - (dropped := bind(array))
        return dropped + jnp.where(is_beyond, stand_in * change, 0)

    (call,) = jax.make_jaxpr(jax.jit(spoilt))(*(x.aval for x in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


@functools.lru_cache(16)
def _altered(program: Program, is_chosen: tuple[bool, ...], value: _StandIn) -> Traced:
    """A program's first output with its chosen `_strays` spoilt, from constants and arguments."""
    chosen = {*map(id, itertools.compress(_strays(program.jaxpr), is_chosen))}
    jaxpr = _replaced(program.jaxpr, lambda x: _spoilt(x, value) if id(x) in chosen else x)
    run = jaxpr_as_fun(ClosedJaxpr(jaxpr, []))
    shapes = [
        jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype, weak_type=x.aval.weak_type)
        for x in jaxpr.invars
    ]
    constants, args = shapes[: program.num_constants], shapes[program.num_constants :]
    inputs = tuple(constants), *program.arguments.unflatten(args)
    return trace(lambda *x: run(*jax.tree.leaves(x))[0], inputs, "target")
