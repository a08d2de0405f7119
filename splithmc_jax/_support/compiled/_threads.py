"""JAX's settings belong to a thread, so work in another one must be given them."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax


def current_settings() -> Callable[[], Any]:
    """A context, or decorator, that gives another thread this one's settings, such as x64."""
    values = jax.config.values
    settings = [x for x in vars(jax).values() if getattr(x, "name", None) in values and callable(x)]
    pairs = [(setting, setting.value) for setting in settings]
    pairs.append((jax.disable_jit, values["jax_disable_jit"]))

    @contextlib.contextmanager
    def inherited() -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for setting, value in pairs:
                stack.enter_context(setting(value))
            yield

    return inherited


@contextlib.contextmanager
def meanwhile(function: Callable[..., Any], *args: Any) -> Iterator[None]:
    """Call a function in another thread while the block runs. XLA compiles without the GIL."""
    settings = current_settings()

    def call() -> None:
        with settings():
            function(*args)

    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(call)
        yield
        future.result()
