"""Watch the library's compiled programs from outside, and compile them again in other ways."""

import contextlib
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

from benchmarks import harness
from splithmc_jax._support.compiled import compiled, precise_products


class Call(NamedTuple):
    program: compiled
    args: tuple
    static: dict[str, Any]


class Log:
    def __init__(self) -> None:
        self.latest: dict[str, Call] = {}  # by the name of the program, or of its task
        self.spells: list[tuple[float, float]] = []  # from each call until its results were ready

    def busy_seconds(self) -> float:
        """For how long any program was running, with the launch and the upload of its arguments."""
        total = end = 0.0
        for first, last in sorted(self.spells):
            total, end = total + max(last - max(first, end), 0), max(end, last)
        return total


@contextlib.contextmanager
def watched() -> Iterator[Log]:
    log, call = Log(), compiled.__call__

    def watching(program: compiled, /, *args: Any, **static: Any) -> Any:
        began, results = time.perf_counter(), call(program, *args, **static)
        if not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(results)):
            jax.block_until_ready(results)
            log.spells.append((began, time.perf_counter()))
            log.latest[static.get("task", program).__name__] = Call(program, args, static)
        return results

    with mock.patch.object(compiled, "__call__", watching):
        yield log


def on_any_device() -> Any:
    """A context in which the library takes an accelerator's branches, even on a CPU."""
    backend = jax.default_backend().replace("cpu", "gpu")
    return mock.patch.object(jax, "default_backend", return_value=backend)


class Variant(NamedTuple):
    function: Callable[..., Any]
    args: tuple
    options: dict[str, Any]

    def lowered(self) -> Any:
        with precise_products():
            # JAX would hand a function that it has met its old trace.
            fresh = jax.jit(lambda *args: self.function(*args), compiler_options=self.options)
            return fresh.lower(*self.args)


def race(variants: dict[str, Variant], lowered: dict[str, Any] | None = None) -> dict[str, dict]:
    """Compile them side by side, and then time them in turn with nothing else running."""
    lowered = lowered or {name: variant.lowered() for name, variant in variants.items()}
    with ThreadPoolExecutor() as pool:
        found = pool.map(lambda x: harness.timed(x.compile), lowered.values())
        programs = dict(zip(variants, found, strict=True))
    placed = {name: jax.device_put(variant.args) for name, variant in variants.items()}
    calls = {name: lambda x=name: programs[x][0](*placed[x]) for name in variants}
    seconds = harness.median_seconds(calls, 3)
    return {x: {"seconds": seconds[x], "compile_seconds": programs[x][1]} for x in variants}


def for_chains(call: Call, num_chains: int, length: int) -> tuple:
    """The arguments of a call of `advance`, for another number of chains and of transitions."""
    metropolis, _, chains, span, _ = call.args
    seeds = np.random.default_rng(0).integers(2**32, size=(num_chains, 2), dtype=np.uint32)
    chains = jax.tree.map(lambda x: np.resize(x, (num_chains, *x.shape[1:])), chains)
    return metropolis, seeds, chains, span._replace(num_draws=np.int32(length), thin=np.int32(1))
