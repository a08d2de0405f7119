"""Run JAX on other threads, which do not inherit its settings."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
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


def in_threads(function: Callable[[Any], Any], items: Sequence[Any], most: int) -> list[Any]:
    """Apply `function` to each item, on up to `most` threads."""
    if min(most, len(items)) <= 1:
        return [*map(function, items)]
    with ThreadPoolExecutor(most) as pool:
        return [*pool.map(current_settings()()(function), items)]
