"""Checks of arguments at the boundary. Concrete values are checked; tracers pass."""

import contextlib
import contextvars
import inspect
import math
import numbers
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .arrays import Array, Layout, PyTree, Scalar, default_float, is_traced, namespace

_GENERATORS: dict[Any, str] = {(2,): "threefry2x32", (4,): "rbg"}  # by the shape of a raw key
_collector = contextvars.ContextVar[list[str] | None]("collector", default=None)


class SamplingWarning(UserWarning):
    """The draws, or something computed from them, may be wrong. The message says what to try."""


def warn(message: str) -> None:
    """Raise a `SamplingWarning` that points at the user's own line."""
    if (messages := _collector.get()) is not None:
        messages.append(message)
        return
    package, frame, level = __name__.partition(".")[0], inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SamplingWarning, stacklevel=level)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Collect the messages that this thread passes to `warn` in a list, in place of warning."""
    token = _collector.set(messages := list[str]())
    try:
        yield messages
    finally:
        _collector.reset(token)


class _InThread:
    """A pattern for a warning filter, which matches only in the thread that made it."""

    def __init__(self, start: str) -> None:
        self._start, self._thread = start, threading.get_ident()

    def match(self, text: str) -> bool:
        return threading.get_ident() == self._thread and text.startswith(self._start)


@contextlib.contextmanager
def muted_warnings(start: str = "") -> Iterator[None]:
    """Ignore this thread's warnings whose text begins with `start`.

    `warnings.catch_warnings` would disturb all threads.
    """
    filters: Any = warnings.filters
    filters.insert(0, entry := ("ignore", _InThread(start), Warning, None, 0))
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # the filters may have been reset meanwhile
            filters.remove(entry)


def _number(name: str, value: Any) -> float:
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a single number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> Any:
    if is_traced(value):
        return value
    if not 0 < (number := _number(name, value)) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}.")
    return number


def proportion(name: str, value: Any, *, zero: bool = True, one: bool = True) -> Any:
    """A number between 0 and 1. `zero` and `one` say whether each end is allowed."""
    if is_traced(value):
        return value
    number = _number(name, value)
    if not (0 < number < 1 or (zero and number == 0) or (one and number == 1)):
        interval = f"{'[' if zero else '('}0, 1{']' if one else ')'}"
        raise ValueError(f"{name} must lie in {interval}, not {value}.")
    return number


def count(name: str, value: Any, *, minimum: int = 1) -> Any:
    if is_traced(value):
        return value
    number = _number(name, value)
    if not number.is_integer() or number < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value}.")
    return int(number)


def fixed_count(name: str, value: Any, *, minimum: int = 1) -> int:
    """Check a count that sets a shape, and so cannot be traced."""
    if is_traced(value):
        raise TypeError(f"{name} sets a shape, so it cannot be traced. Make it a static argument.")
    return count(name, value, minimum=minimum)


def steps(name: str, value: Any) -> Scalar:
    """Check a step count, and return it as an array, so that a new value compiles nothing."""
    return value if is_traced(value) else np.asarray(count(name, value), np.int32)


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def key(value: Any) -> Array:
    """A new-style key from a key of either style, or from an integer seed."""
    dtype, shape = getattr(value, "dtype", None), np.shape(value)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        if shape == ():
            return value
    elif dtype == np.uint32 and shape in _GENERATORS:
        default = jax.eval_shape(lambda: jax.random.PRNGKey(0)).shape
        return jax.random.wrap_key_data(
            value, impl=None if shape == default else _GENERATORS[shape]
        )
    elif isinstance(value, numbers.Integral) or (dtype and dtype.kind in "iu" and shape == ()):
        return jax.random.key(value)
    found = f"an array of shape {shape}" if shape else f"a {type(value).__name__}"
    raise TypeError(f"key must be one jax.random key or an integer seed, not {found}.")


def key_words(value: Any) -> tuple[int, ...]:
    """The 32-bit words of `key(value)`. For a plain integer seed, this compiles nothing."""
    how = jax.config.jax_default_prng_impl, jax.config.jax_random_seed_offset
    if type(value) is int and 0 <= value < 2**31 and how == ("threefry2x32", 0):
        return 0, value
    return tuple(np.asarray(jax.random.key_data(key(value))).tolist())


def _is_numbers(node: Any) -> bool:
    return (
        isinstance(node, list)
        and len(node) > 0
        and all(isinstance(item, numbers.Real) or _is_numbers(item) for item in node)
    )


_PARTITION = (
    " Split the Equinox module with `arrays, rest = equinox.partition(module, "
    "equinox.is_inexact_array)`, sample the arrays, and call `equinox.combine` in the target."
)


def _has_module(tree: PyTree) -> bool:
    def is_module(node: Any) -> bool:
        return any(cls.__module__.startswith("equinox") for cls in type(node).__mro__)

    return any(map(is_module, jax.tree.leaves(tree, is_module)))


def position(tree: PyTree, name: str = "position", *, as_floats: bool = True) -> PyTree:
    """Check a position, and return it as a pytree of arrays. A list of numbers is one array."""

    def as_float(leaf: Any) -> Array:
        array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        if jax.numpy.issubdtype(array.dtype, np.floating):
            dtype = jax.dtypes.canonicalize_dtype(array.dtype if array.itemsize >= 4 else "f4")
        elif array.dtype.kind in "iub":
            dtype = default_float() if as_floats else jax.dtypes.canonicalize_dtype(array.dtype)
        elif array.dtype.kind == "c":
            raise TypeError(
                f"{name} must hold real numbers only, but it holds complex ones. Make the real and "
                "imaginary parts two parameters, and join them in the target."
            )
        else:
            advice = _PARTITION if _has_module(given) else ""
            raise TypeError(f"{name} must hold real numbers only, but it holds {leaf!r}.{advice}")
        return namespace(array).asarray(array, dtype)

    tree = jax.tree.map(as_float, given := tree, is_leaf=_is_numbers)
    if Layout.of(tree).size == 0:
        raise ValueError(f"{name} holds no parameters.")
    return tree


def finite(tree: PyTree, name: str) -> None:
    if is_traced(tree):
        return
    layout = Layout.of(tree)
    flat = layout.ravel(jax.device_get(tree))
    for index in np.flatnonzero(~np.isfinite(flat))[:1]:
        raise ValueError(f"{name} is not finite: {layout.name(index)} is {flat[index]}.")


def same_shapes(tree: PyTree, name: str, expected: PyTree, owner: str) -> None:
    found, wanted = Layout.of(tree), Layout.of(expected)
    if (found.structure, found.shapes) != (wanted.structure, wanted.shapes):
        raise ValueError(
            f"{name} has shape {jax.tree.map(np.shape, tree)}, "
            f"but {owner} has shape {jax.tree.map(np.shape, expected)}."
        )


def start(target: Any, given: PyTree | None, name: str = "initial_position") -> PyTree:
    """The checked start: `given`, or else the target's `initial_position`.

    If there are both, their shapes must match.
    """
    own = getattr(target, "initial_position", None)
    if given is None and own is None:
        raise ValueError(f"This target does not bring its own start: pass {name}.")
    tree = position(own if given is None else given, name)
    if own is not None:
        same_shapes(tree, name, own, "the target's position")
    finite(tree, name)
    return tree


def count_chains(positions: PyTree) -> int:
    """The length of the leading axis that all the leaves of `initial_positions` share."""
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(positions)}
    if len(lengths) > 1 or () in lengths:
        raise ValueError(
            "initial_positions needs the same leading axis of chains on every array, "
            f"but its shapes are {jax.tree.map(np.shape, positions)}."
        )
    return lengths.pop()[0]


def _memory() -> float:
    """Bytes of memory that this process may have, or infinity where the system will not say."""
    limits = [math.inf, _address_space()]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    container = Path("/sys/fs/cgroup/memory.max")
    if os.access(container, os.R_OK) and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limits)


def _address_space() -> float:
    """The bytes that `ulimit -v` and `ulimit -d` still allow this process."""
    if sys.platform == "win32":
        return math.inf
    import resource

    usage = Path("/proc/self/statm")
    pages = usage.read_text().split() if os.access(usage, os.R_OK) else ["0"] * 6
    left = [math.inf]
    for kind, used in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left.append(max(limit - int(used) * resource.getpagesize(), 0))
    return min(left)


def memory_limit() -> float:
    """The bytes that one allocation may take: half of the memory."""
    return _memory() / 2


def fits_in_memory(what: str, num_bytes: float, advice: str) -> None:
    """Refuse an allocation of over half the memory. One of up to 100 MB is not checked."""
    if num_bytes > 1e8 and num_bytes > (limit := memory_limit()):
        raise ValueError(
            f"{what} would take {num_bytes / 1e9:,.1f} GB, over the limit of "
            f"{limit / 1e9:,.1f} GB (half of the memory that it may use). {advice}"
        )
