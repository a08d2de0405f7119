"""All that tracing assumes of JAX beyond its public API. `are_known` tests it."""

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
    """Make JAX read the originals of these arrays again, and say whether it had copied any.

    It maps an array's identity to its 32-bit copy for as long as that copy lives, and so misses a
    change made in place. The entry goes when a weak reference's callback runs, so that is run now.
    """
    if jax.config.values["jax_enable_x64"]:
        return False
    copies = {id(x): x for x in arrays if type(x).__name__ == "TypedNdArray"}.values()
    entries = [entry for x in copies for entry in weakref.getweakrefs(x) if entry.__callback__]
    for entry in entries:
        entry.__callback__(entry)
    return bool(entries)


def _behave() -> bool:
    """A user's rule must show as one, and a change in place must be seen."""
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
    """If not, `authors` and `forget_rounding` must not be used."""
    with contextlib.suppress(Exception):
        if _behave():
            return True
    checks.warn(
        f"JAX {jax.__version__} traces in a way that splithmc_jax does not know, so every call "
        "will compile afresh. For more speed, upgrade splithmc_jax or install an earlier JAX."
    )
    return False


def token() -> object:
    """None, or else a mark that no earlier program has. JAX then holds no old copies either."""
    if are_known():
        return None
    if _shared_token.get() is None:
        forget_programs()
    return _shared_token.get() or object()


@contextlib.contextmanager
def one_moment() -> Iterator[None]:
    """The functions that are traced inside it may share programs, whatever JAX has changed."""
    earlier = _shared_token.set(token())
    try:
        yield
    finally:
        _shared_token.reset(earlier)
