"""Choices that only a device can settle, with each side timed, and the device's own limits."""

import dataclasses
import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp

import splithmc_jax as shmc
from benchmarks import harness
from benchmarks.accelerator import fast, programs
from benchmarks.accelerator.programs import Variant
from benchmarks.accelerator.targets import Context
from benchmarks.problems.many import stores
from splithmc_jax._support.compiled import _options, options_at
from splithmc_jax.execution._programs import advance
from splithmc_jax.kernels import _critical
from splithmc_jax.kernels._critical import CriticalKick
from splithmc_jax.rows import _rows

_LENGTH = 50  # transitions or passes in one timed call
_COMMANDS = "xla_gpu_enable_command_buffer"


def _chain_counts(context: Context) -> tuple[int, ...]:
    return (16,) if context.is_quick else (16, 4096)


def _tuned(context: Context, name: str, **options: Any) -> programs.Call:
    with programs.watched() as log:
        shmc.sample(0, *context.case(name).target(), num_draws=100, progress=False, **options)
    return log.latest["advance"]


def _is_kick(node: Any) -> bool:
    return isinstance(node, CriticalKick)


def _with_kick(metropolis: Any, **changes: Any) -> Any:
    def change(node: Any) -> Any:
        return dataclasses.replace(node, **changes) if _is_kick(node) else node

    return jax.tree.map(change, metropolis, is_leaf=_is_kick)


def _kick_of(metropolis: Any) -> CriticalKick | None:
    return next(filter(_is_kick, jax.tree.leaves(metropolis, _is_kick)), None)


def _transitions(metropolis: Any, *rest: Any) -> Any:
    return advance.__wrapped__(metropolis, *rest, capacity=_LENGTH)[0]


def _each(rows: dict[str, dict]) -> dict[str, dict]:
    return {
        name: {"microseconds": 1e6 * row.pop("seconds") / _LENGTH, **row}
        for name, row in rows.items()
    }


def loops(context: Context, name: str) -> dict:
    """A transition's time with traced or fixed counts, and with each of XLA's options in doubt."""
    call, own, variants = _tuned(context, name), options_at(1), {}
    tuned, kick = call.args[0], _kick_of(call.args[0])

    def fixed(metropolis: Any, *rest: Any) -> Any:
        metropolis = _with_kick(metropolis, num_blocks=kick and int(kick.num_blocks))
        return _transitions(dataclasses.replace(metropolis, num_steps=tuned.num_steps), *rest)

    on_host = {option: x for option, x in own.items() if option != _COMMANDS}
    ways = {
        "as shipped": (_transitions, own),
        "loops on the host": (_transitions, on_host),
        "fixed counts": (fixed, own),
        "fixed counts on the host": (fixed, on_host),
        "triton": (_transitions, own | {"xla_gpu_enable_triton_gemm": True}),
        "deterministic": (_transitions, own | {"xla_gpu_deterministic_ops": True}),
    }
    for count in _chain_counts(context):
        args = programs.for_chains(call, count, _LENGTH)
        variants |= {f"{count}, {x}": Variant(f, args, options) for x, (f, options) in ways.items()}
        if kick and kick.num_blocks:  # the same rows in three times the turns, and all rows in one
            third = {"block_size": kick.block_size // 3, "num_blocks": 3 * kick.num_blocks}
            whole = {"block_size": kick.model.rows.length, "num_blocks": 1}
            for way, changes in (("smaller blocks", third), ("all rows", whole)):
                changed = _with_kick(args[0], **changes), *args[1:]
                variants[f"{count}, {way}"] = Variant(_transitions, changed, own)
    counts = {"num_steps": tuned.num_steps, "num_blocks": kick and kick.num_blocks}
    return counts | _each(programs.race(variants))


def autotuned(context: Context, name: str) -> dict:
    """A row of fast/, but with XLA free to time Triton's kernels too, and to choose among them."""
    with mock.patch.dict(_options.ON_A_GPU, {"xla_gpu_enable_triton_gemm": True}):
        return {"chains": (count := _chain_counts(context)[-1])} | fast.ours(context, name, count)


def _value_passes(density: Any, points: jax.Array) -> jax.Array:
    """Each pass depends on the last, so that XLA must make them all."""

    def again(_: Any, points: jax.Array) -> jax.Array:
        return points + 1e-9 * jax.vmap(density)(points)[:, None]

    return jax.lax.fori_loop(0, _LENGTH, again, points)


def _limits(size: int) -> tuple[float, float]:
    """Operations a second in a large product at full precision, and bytes a second in a copy."""
    matrix = jax.random.normal(jax.random.key(0), (size, size))
    vector = jnp.tile(matrix.ravel(), 4)

    def copies(vector: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, _LENGTH, lambda _, x: 1 - x, vector)

    variants = {
        "product": Variant(lambda x: x @ x, (matrix,), options_at(1)),
        "copy": Variant(copies, (vector,), options_at(1)),
    }
    product, copy = (row["seconds"] for row in programs.race(variants).values())
    return 2 * size**3 / product, 2 * vector.nbytes * _LENGTH / copy


def value_pass(context: Context, name: str, block_sizes: tuple[int, ...] = ()) -> dict:
    """The accept step's pass over all rows, beside the least time that the device allows."""
    call = _tuned(context, name, method="critical_split")
    density, (operations, bandwidth) = (
        call.args[0].density,
        _limits(512 if context.is_quick else 8192),
    )
    entries, variants, lowered, floors = density.model.rows.design.size, {}, {}, {}
    counts = (16,) if context.is_quick else (16, 256) if block_sizes else (16, 256, 4096)
    for count in counts:
        points = programs.for_chains(call, count, 1)[2].point
        for size in block_sizes or (_critical.BLOCK_SIZE * _rows._LARGER,):
            label = f"{count} chains" + f", {size} rows" * bool(block_sizes)
            variants[label] = Variant(_value_passes, (density, points), options_at(1))
            with mock.patch.object(_critical, "BLOCK_SIZE", size // _rows._LARGER):
                lowered[label] = variants[label].lowered()
            floors[label] = max(2 * entries * count / operations, 4 * entries / bandwidth)
    rows = _each(programs.race(variants, lowered))
    for label, row in rows.items():
        row["share_of_limit"] = 1e6 * floors[label] / row["microseconds"]
    return {"operations_per_second": operations, "bytes_per_second": bandwidth} | rows


def batch(context: Context) -> dict:
    """A compiled call of `sample_many` with batches of each size."""
    sizes = (16, 64) if context.is_quick else (256, 1024, 4096)
    problem = stores(max(sizes))
    call = functools.partial(shmc.sample_many, 0, problem.target, problem.data, problem.start)
    calls = {x: functools.partial(call, batch_size=x, progress=False) for x in sizes}
    with ThreadPoolExecutor() as pool:  # to compile them side by side
        list(pool.map(lambda call: call(), calls.values()))
    return {f"{size} sets": {"seconds": harness.timed(x)[1]} for size, x in calls.items()}
