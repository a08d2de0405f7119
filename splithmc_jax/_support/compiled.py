"""`jax.jit` with a bound on the programs that are kept, and JAX's settings across threads."""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax

from .hosts import same_programs

# An executable holds up to several hundred memory maps, and Linux allows a process 65,530.
MAX_PROGRAMS = 64
_MAX_NEW_MAPS = 12_000

_programs: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_lock = threading.Lock()


class compiled:
    """A function that is compiled for each shape of its arguments. Keyword arguments are static.

    Only the programs used most recently are kept. Functions of the user's must first go through
    `_targets.freeze`, since nothing here can tell when the data that they read have changed.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        functools.update_wrapper(self, function)

    def __call__(self, *args: Any, **static: Any) -> Any:
        program, leaves = self._find(args, static)
        with same_programs():
            return program(*leaves)

    def lower(self, *args: Any, **static: Any) -> Any:
        program, leaves = self._find(args, static)
        return program.lower(*leaves)

    def _find(self, args: tuple, static: dict[str, Any]) -> tuple[Any, list[Any]]:
        leaves, structure = jax.tree.flatten(args)
        types = tuple((getattr(x, "shape", None), getattr(x, "dtype", None)) for x in leaves)
        key = (self._function, structure, types, *static.items())
        with _lock:
            if (program := _programs.get(key)) is None:

                def flat(*leaves: Any) -> Any:
                    return self._function(*jax.tree.unflatten(structure, leaves), **static)

                flat.__name__ = self._function.__name__
                program = _programs[key] = jax.jit(flat)
                if len(_programs) > MAX_PROGRAMS:
                    _programs.popitem(last=False)[1].clear_cache()
            _programs.move_to_end(key)
        return program, leaves


def _count_maps() -> int:
    maps = Path("/proc/self/maps")
    return maps.read_bytes().count(b"\n") if maps.exists() else 0


_maps_in_use: list[int] = []  # after JAX's caches were last emptied


def bound_eager_programs() -> None:
    """Call before running a model outside `jit`, where JAX keeps a program for each operation.

    Those pile up as the shapes change, so JAX's caches are emptied long before that is fatal.
    """
    if not _maps_in_use:
        _maps_in_use.append(_count_maps())
    elif _count_maps() > _maps_in_use[0] + _MAX_NEW_MAPS:
        jax.clear_caches()
        _maps_in_use[0] = _count_maps()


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
