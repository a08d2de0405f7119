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
from jax.extend.backend import get_compile_options
from jax.extend.core import find_top_trace

from .hosts import same_programs

# An executable holds up to several hundred memory maps, and Linux allows a process 65,530.
MAX_PROGRAMS = 64
_MAX_NEW_MAPS = 12_000

_LEVEL = "xla_backend_optimization_level"

_programs: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_lock = threading.Lock()


class _Program:
    def __init__(self, jitted: Any) -> None:
        self.jitted, self.is_begun = jitted, False
        self.compiler: threading.Thread | None = None


@functools.cache
def _has_levels() -> bool:
    """XLA's options come and go, and this one is only known to help on a CPU."""
    options = get_compile_options(1, 1).executable_build_options.debug_options
    return jax.default_backend() == "cpu" and hasattr(options, _LEVEL)


def _may_choose_level() -> bool:
    """JAX takes options only outside all transformations."""
    is_outermost = type(find_top_trace(())).__name__ == "EvalTrace"
    return is_outermost and _has_levels() and not jax.config.read("jax_disable_most_optimizations")


class compiled:
    """A function that is compiled for each shape of its arguments. Keyword arguments are static.

    Only the programs used most recently are kept. Functions of the user's must first go through
    `freeze`, since nothing here can tell when the data that they read have changed.

    `level` is how hard LLVM optimises. At 1 it compiles a third sooner than at its default, and the
    sampler's loops run as fast. At 0 it takes half the time, and they run three times slower.
    """

    def __init__(self, function: Callable[..., Any], level: int | None = 1) -> None:
        self._function, self._level = function, level
        functools.update_wrapper(self, function)

    @classmethod
    def at_level(cls, level: int | None) -> Callable[[Callable[..., Any]], "compiled"]:
        return functools.partial(cls, level=level)

    def __call__(self, *args: Any, **static: Any) -> Any:
        program, leaves = self._find(args, static)
        program.is_begun = True
        if program.compiler is not None:
            program.compiler.join()
        with same_programs():
            return program.jitted(*leaves)

    def ahead(self, *args: Any, **static: Any) -> None:
        """Trace it now, and compile it in the background, for a call with arguments like these."""
        program, leaves = self._find(args, static)
        if program.is_begun or jax.distributed.is_initialized() or jax.config.jax_disable_jit:
            return
        program.is_begun = True
        # The call itself meets any error again, and raises it.
        quietly = contextlib.suppress(Exception)
        lowered, settings = program.jitted.lower(*leaves), current_settings()

        def finish() -> None:
            with quietly, settings():
                lowered.compile()

        (compiler := threading.Thread(target=finish, name="compiler")).start()
        program.compiler = compiler

    def lower(self, *args: Any, **static: Any) -> Any:
        program, leaves = self._find(args, static)
        return program.jitted.lower(*leaves)

    def _find(self, args: tuple, static: dict[str, Any]) -> tuple[_Program, list[Any]]:
        leaves, structure = jax.tree.flatten(args)
        types = tuple((getattr(x, "shape", None), getattr(x, "dtype", None)) for x in leaves)
        level = self._level if _may_choose_level() else None
        key = (self._function, level, structure, types, *static.items())
        with _lock:
            if (program := _programs.get(key)) is None:

                def flat(*leaves: Any) -> Any:
                    return self._function(*jax.tree.unflatten(structure, leaves), **static)

                flat.__name__ = self._function.__name__
                options = None if level is None else {_LEVEL: level}
                program = _programs[key] = _Program(jax.jit(flat, compiler_options=options))
                if len(_programs) > MAX_PROGRAMS:
                    _programs.popitem(last=False)[1].jitted.clear_cache()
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
