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
import numpy as np

from ..arrays import for_a_cpu, namespace
from ..hosts import same_programs
from ..varying import is_tracing
from ._options import is_outermost, on_accelerator, options_at, withdraw_unknown
from ._precision import precise_products
from ._threads import current_settings

# An executable holds up to several hundred memory maps, and Linux allows a process 65,530.
MAX_PROGRAMS = 64
_MAX_NEW_MAPS = 12_000


_programs: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_lock = threading.Lock()


class _Program:
    """A function of arrays with fixed shapes."""

    def __init__(self, jitted: Any) -> None:
        self.jitted, self._is_begun = jitted, False
        self._compiler: threading.Thread | None = None

    def __call__(self, leaves: list[Any]) -> Any:
        self._is_begun = True
        if self._compiler is not None:
            self._compiler.join()
        with same_programs():
            return self.jitted(*leaves)

    def begin(self, leaves: list[Any]) -> None:
        if self._is_begun:
            return
        self._is_begun = True
        lowered, settings = self.jitted.lower(*leaves), current_settings()

        def finish() -> None:
            with contextlib.suppress(Exception), settings():  # the call will raise any error
                lowered.compile()

        compiler = threading.Thread(target=finish, name="compiler")
        compiler.start()
        self._compiler = compiler


class compiled:
    """A function that is compiled for each shape of its arguments. Keyword arguments are static.

    Only the programs used most recently are kept. Functions of the user's must first go through
    `freeze`, since nothing here can tell when the data that they read have changed.

    Args:
        level: As in `options_at`.
        donates: The program may overwrite its first argument, which is one array.
    """

    def __init__(self, function: Callable[..., Any], level: int = 1, donates: bool = False) -> None:
        self.function, self._level, self._donates = function, level, donates
        functools.update_wrapper(self, function)

    @classmethod
    def at_level(cls, level: int) -> Callable[[Callable[..., Any]], "compiled"]:
        return functools.partial(cls, level=level)

    def __call__(self, *args: Any, **static: Any) -> Any:
        return self._using(_Program.__call__, args, static)

    def ahead(self, *args: Any, **static: Any) -> None:
        """Trace the function for arguments like these, and compile it in the background."""
        if not (jax.distributed.is_initialized() or jax.config.jax_disable_jit):
            self._using(_Program.begin, args, static)

    def trace(self, *args: Any, **static: Any) -> Any:
        return self._using(lambda program, leaves: program.jitted.trace(*leaves), args, static)

    def compile(self, *args: Any, **static: Any) -> Callable[[], Any]:
        """Compile the call now, and return a function of no arguments that makes it."""

        def prepared(program: _Program, leaves: list[Any]) -> Callable[[], Any]:
            executable = program.jitted.lower(*leaves).compile()
            return functools.partial(executable, *jax.block_until_ready(leaves))

        return self._using(prepared, args, static)

    def _using(self, action: Callable[..., Any], args: tuple, static: dict[str, Any]) -> Any:
        """Apply `action` to the program for these arguments, and to their leaves."""
        leaves, structure = jax.tree.flatten(args)
        types = tuple((getattr(x, "shape", None), getattr(x, "dtype", None)) for x in leaves)
        options = options_at(self._level)
        device = for_a_cpu if is_outermost() and not on_accelerator() else contextlib.nullcontext
        key = (self.function, device, *options.items(), structure, types, *static.items())

        def flat(*leaves: Any) -> Any:
            with precise_products(), device():
                return self.function(*jax.tree.unflatten(structure, leaves), **static)

        flat.__name__ = self.function.__name__
        donated = (0,) if self._donates else ()
        with _lock:
            if key not in _programs:
                jitted = jax.jit(flat, compiler_options=options, donate_argnums=donated)
                _programs[key] = _Program(jitted)
            _programs.move_to_end(key)
            program = _programs[key]
            if len(_programs) > MAX_PROGRAMS:
                _programs.popitem(last=False)[1].jitted.clear_cache()
        try:
            return action(program, leaves)
        except jax.errors.JaxRuntimeError:
            if not withdraw_unknown(options):
                raise
        return self._using(action, args, static)


class portable(compiled):
    """A function that runs where its arrays are: in NumPy if they all are NumPy's, or compiled.

    On a CPU, small work in NumPy takes far less time than compiling it would.
    """

    def __call__(self, *args: Any, **static: Any) -> Any:
        if is_tracing() or namespace(args) is not np:
            return super().__call__(*args, **static)
        with np.errstate(all="ignore"):
            return self.function(*args, **static)


class accelerated(compiled):
    """A function that is compiled whole on an accelerator, and is plain Python on a CPU."""

    def __call__(self, *args: Any, **static: Any) -> Any:
        if on_accelerator():
            return super().__call__(*args, **static)
        with np.errstate(all="ignore"):
            return self.function(*args, **static)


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
