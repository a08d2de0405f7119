"""All that tracing assumes of JAX beyond its public API. `are_known` tests the assumptions."""

import contextlib
import contextvars
import functools
import re
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._support import checks
from .._support.compiled import forget_programs

# For each kind of custom derivative, the parameters that hold its function and its rules.
CUSTOM_DERIVATIVES = {
    "custom_jvp_call": ("call_jaxpr", "jvp_jaxpr_fun"),
    "custom_vjp_call": ("call_jaxpr", "fwd_jaxpr_thunk", "bwd"),
}
_JAX_OWN = re.compile(r"jax[/\\]_src[/\\](numpy|nn|scipy|random|lax[/\\](other|lax|linalg)\b)")
_shared_token = contextvars.ContextVar[object]("token", default=None)


def authors(equation: Any) -> tuple[list[str], bool]:
    """The names of a custom derivative's function and rules, and whether all are JAX's own."""
    parts = (equation.params[name] for name in CUSTOM_DERIVATIVES[equation.primitive.name])
    sources = [getattr(part, "jaxpr", part).debug_info.func_src_info or "" for part in parts]
    return [source.split(" at ")[0] for source in sources], all(map(_JAX_OWN.search, sources))


def forget_rounding(arrays: list[Any]) -> bool:
    """Drop these arrays from JAX's cache of 32-bit copies, and return whether any was in it.

    JAX maps a NumPy array's identity to its 32-bit copy for as long as that copy lives, and so
    misses a change made in place. The entry is removed by a weak reference's callback, so this
    function runs that callback early.
    """
    if jax.config.values["jax_enable_x64"]:
        return False
    copies = {id(x): x for x in arrays if type(x).__name__ == "TypedNdArray"}.values()
    entries = [entry for x in copies for entry in weakref.getweakrefs(x) if entry.__callback__]
    for entry in entries:
        entry.__callback__(entry)
    return bool(entries)


def _behave() -> bool:
    """Whether `authors` spots a user's rule, and `forget_rounding` exposes a change in place."""
    data, ruled = np.ones(2), jax.custom_jvp(jax.numpy.tanh)
    ruled.defjvp(lambda x, dx: (x[0], dx[0]))
    with jax.enable_x64(False):
        first = jax.make_jaxpr(lambda x: ruled(x) * data)(data.astype("f4"))
        data += 1
        forget_rounding(first.consts)
        second = jax.make_jaxpr(lambda x: x * data)(data.astype("f4"))
    is_own = [authors(x)[1] for x in first.eqns if x.primitive.name in CUSTOM_DERIVATIVES]
    return is_own == [False] and np.ravel(second.consts).tolist() == [2, 2]


@functools.cache
def are_known() -> bool:
    """Whether this JAX behaves as the module assumes. Warns once if it does not.

    `authors` and `forget_rounding` may be used only if this returns True.
    """
    with contextlib.suppress(Exception):
        if _behave():
            return True
    checks.warn(
        f"JAX {jax.__version__} traces in a way that splithmc_jax does not know, so every call "
        "will compile afresh. For more speed, upgrade splithmc_jax or install an earlier JAX."
    )
    return False


def token() -> object:
    """None if JAX's internals are known, or else a marker that no earlier program has.

    A new marker also clears JAX's caches, so that they hold no stale copies of arrays.
    """
    if are_known():
        return None
    if _shared_token.get() is None:
        forget_programs()
    return _shared_token.get() or object()


@contextlib.contextmanager
def one_moment() -> Iterator[None]:
    """A context whose traces share one `token`, so they can share programs under any JAX."""
    earlier = _shared_token.set(token())
    try:
        yield
    finally:
        _shared_token.reset(earlier)
