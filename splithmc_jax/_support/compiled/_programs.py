"""`jax.jit` with a bound on the programs that are kept."""

import collections
import contextlib
import functools
import gc
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from ..arrays import for_a_cpu
from ..hosts import same_programs
from ._gpu import gpu_options
from ._levels import LEVEL_OPTION, Level, has_little_work, is_outermost_on_cpu, may_choose_level
from ._precision import precise_products
from ._threads import current_settings

# An executable holds up to several hundred memory maps, and Linux allows a process 65,530.
MAX_PROGRAMS = 64
_MAX_NEW_MAPS = 12_000


_programs: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_lock = threading.Lock()


class _Program:
    """A function of arrays with fixed shapes."""

    def __init__(
        self, function: Callable[..., Any], leaves: list[Any], level: Level, options: dict[str, Any]
    ) -> None:
        self.jitted, self._is_begun = jax.jit(function, compiler_options=options), False
        self._compiler: threading.Thread | None = None
        if level == "by work":
            level = 0 if has_little_work(self.jitted.trace(*leaves).jaxpr.jaxpr) else 1
        if level is not None:
            self.jitted = jax.jit(function, compiler_options={LEVEL_OPTION: level})

    def __call__(self, leaves: list[Any]) -> Any:
        self._is_begun = True
        if self._compiler is not None:
            self._compiler.join()
        with same_programs():
            return self.jitted(*leaves)

    def begin(self, leaves: list[Any]) -> bool:
        if self._is_begun:
            return False
        self._is_begun = True
        lowered, settings = self.jitted.lower(*leaves), current_settings()

        def finish() -> None:
            with contextlib.suppress(Exception), settings():  # the call will raise any error
                lowered.compile()

        (compiler := threading.Thread(target=finish, name="compiler")).start()
        self._compiler = compiler
        return True


class compiled:
    """A function that is compiled for each shape of its arguments. Keyword arguments are static.

    Only the programs used most recently are kept. Functions of the user's must first go through
    `freeze`, since nothing here can tell when the data that they read have changed.
    """

    def __init__(self, function: Callable[..., Any], level: Level = 1) -> None:
        self._function, self._level = function, level
        functools.update_wrapper(self, function)

    @classmethod
    def at_level(cls, level: Level) -> Callable[[Callable[..., Any]], "compiled"]:
        return functools.partial(cls, level=level)

    def __call__(self, *args: Any, **static: Any) -> Any:
        program, leaves = self._find(args, static)
        return program(leaves)

    def ahead(self, *args: Any, **static: Any) -> bool:
        """Trace the function for arguments like these, and compile it in the background.

        Returns whether this call started a compilation.
        """
        if jax.distributed.is_initialized() or jax.config.jax_disable_jit:
            return False
        program, leaves = self._find(args, static)
        return program.begin(leaves)

    def trace(self, *args: Any, **static: Any) -> Any:
        program, leaves = self._find(args, static)
        return program.jitted.trace(*leaves)

    def lower(self, *args: Any, **static: Any) -> Any:
        program, leaves = self._find(args, static)
        return program.jitted.lower(*leaves)

    def _find(self, args: tuple, static: dict[str, Any]) -> tuple[_Program, list[Any]]:
        leaves, structure = jax.tree.flatten(args)
        types = tuple((getattr(x, "shape", None), getattr(x, "dtype", None)) for x in leaves)
        level, options = self._level if may_choose_level() else None, gpu_options()
        device = for_a_cpu if is_outermost_on_cpu() else contextlib.nullcontext
        key = (self._function, level, device, *options.items(), structure, types, *static.items())

        def flat(*leaves: Any) -> Any:
            with precise_products(), device():
                return self._function(*jax.tree.unflatten(structure, leaves), **static)

        flat.__name__ = self._function.__name__
        program = _programs.get(key) or _Program(flat, leaves, level, options)
        with _lock:
            program = _programs.setdefault(key, program)
            _programs.move_to_end(key)
            if len(_programs) > MAX_PROGRAMS:
                _programs.popitem(last=False)[1].jitted.clear_cache()
        return program, leaves


def forget_programs() -> None:
    """Drop this library's compiled programs, and clear all of JAX's caches."""
    with _lock:
        _programs.clear()
    jax.clear_caches()
    gc.collect()


def _count_maps() -> int:
    maps = Path("/proc/self/maps")
    return maps.read_bytes().count(b"\n") if maps.exists() else 0


_maps_in_use: list[int] = []  # the count of memory maps when JAX's caches were last cleared here


def bound_eager_programs() -> None:
    """Clear JAX's caches if the process has gained too many memory maps.

    Call this before running a model outside `jit`, where JAX keeps a program for each operation.
    Those programs pile up as shapes change, and running out of memory maps is fatal.
    """
    if not _maps_in_use:
        _maps_in_use.append(_count_maps())
    elif _count_maps() > _maps_in_use[0] + _MAX_NEW_MAPS:
        jax.clear_caches()
        _maps_in_use[0] = _count_maps()
