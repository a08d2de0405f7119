"""The precision of products. Unless told otherwise, a GPU or TPU rounds their operands."""

import contextlib
import contextvars
from collections.abc import Iterator

import jax

_is_pinned = contextvars.ContextVar("is_pinned", default=False)


def product_precision() -> str | None:
    """The precision for matrix products: the user's setting, or else "highest".

    On a CPU the fallback is None, since full precision is its default and asking for it is slower.
    """
    chosen = jax.config.jax_default_matmul_precision
    return chosen if chosen or _is_pinned.get() or jax.default_backend() == "cpu" else "highest"


def precise_products() -> contextlib.AbstractContextManager[None]:
    """A context that gives `product_precision` to each product that names none of its own."""
    return jax.default_matmul_precision(product_precision())


@contextlib.contextmanager
def pinned_precision(precision: str | None) -> Iterator[None]:
    """A context in which `product_precision` returns `precision`, as another device's might."""
    token = _is_pinned.set(True)
    try:
        with jax.default_matmul_precision(precision):
            yield
    finally:
        _is_pinned.reset(token)
