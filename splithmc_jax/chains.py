"""Run a kernel: `vmap` over chains, `scan` over draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ._support import checks
from ._support.arrays import Array, PyTree, default_float
from ._support.compiled import compiled
from ._support.functions import as_pytree
from ._support.varying import axes_of, vary
from .kernels._metropolis import Kernel, freeze_kernel
from .targets._freezing import freeze

__all__ = ["run_chains"]

_STATS = {  # ArviZ's names for the fields of a kernel's info
    "acceptance_rate": "acceptance_rate",
    "diverging": "is_divergent",
    "energy": "energy",
    "n_steps": "num_integration_steps",
    "step_size": "step_size",
    "gradient_cost": "gradient_cost",
}
_SUMMED = "acceptance_rate", "diverging", "n_steps", "gradient_cost"  # over a thinned draw


class Chains(NamedTuple):
    draws: PyTree  # the position's pytree, with leading axes (chain, draw)
    stats: dict[str, Array]  # each (chain, draw)


def collect_stats(logdensity: Array, info: Any) -> dict[str, Array]:
    stats = {name: getattr(info, field) for name, field in _STATS.items() if hasattr(info, field)}
    return stats | {"lp": logdensity}


def run_chains(
    key: Any,
    kernel: Kernel,
    initial_positions: PyTree,
    num_draws: int,
    thin: int = 1,
    keep: Callable[[PyTree], PyTree] | None = None,
) -> Chains:
    """Run one chain from each start. This function traces under `jit` and `vmap`.

    Args:
        key: A key of either style, or an integer seed.
        kernel: Any kernel. A new one of the same kind and shapes compiles nothing.
        initial_positions: A position with a leading axis of chains. Whole numbers stay whole if
            the kernel keeps them so, as a Gibbs sweep does.
        num_draws: Draws to keep from each chain.
        thin: Transitions for each draw. Their acceptance rates are averaged, their steps and costs
            summed, and a draw is `diverging` if any of them was.
        keep: A JAX function of one position. Only its output is stored.

    Returns:
        `draws`, with leading axes (chain, draw), and `stats`, a dict of (chain, draw) arrays.

    >>> kernel = shmc.hmc(lambda x: -jnp.sum(x**2) / 2, 0.4, 4)
    >>> shmc.run_chains(0, kernel, jnp.zeros((8, 3)), 100).draws.shape
    (8, 100, 3)
    """
    arguments, lengths = _prepared(key, kernel, initial_positions, num_draws, thin, keep)
    return _run(*arguments, **lengths)


def _prepared(
    key: Any, kernel: Kernel, initial_positions: PyTree, num_draws: int, thin: int, keep: Any
) -> tuple[tuple[Any, ...], dict[str, int]]:
    """The arguments of `_run`, checked and frozen."""
    if not (hasattr(kernel, "init") and hasattr(kernel, "step")):
        raise TypeError(f"kernel must have init and step, but it is a {type(kernel).__name__}.")
    lengths = {
        "num_draws": checks.count("num_draws", num_draws),
        "thin": checks.count("thin", thin),
    }
    positions = checks.position(initial_positions, "initial_positions")
    num_chains = checks.count_chains(positions)
    checks.finite(positions, "initial_positions")
    key = checks.key(key)
    given = checks.position(initial_positions, as_floats=False)
    if any(x.dtype.kind in "iub" for x in jax.tree.leaves(given)):
        positions = _with_whole_leaves(key, kernel, given, positions)
    positions = vary(positions, axes_of(key, kernel, positions))
    kept = one = jax.eval_shape(_one_chain, positions)
    if keep is not None:
        keep = freeze(as_pytree(keep, "keep"), one)
        kept = jax.eval_shape(lambda x: keep(x), one)
    size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(kept))
    size += (len(_STATS) + 1) * default_float().itemsize
    advice = "Lower num_draws, or use thin or keep."
    checks.fits_in_memory(
        "The draws and their statistics", lengths["num_draws"] * num_chains * size, advice
    )
    if (total := lengths["num_draws"] * lengths["thin"]) >= 2**32:
        raise ValueError(f"num_draws × thin must be under 2³², not {total:,}.")
    return (key, freeze_kernel(kernel, one, key), positions, keep), lengths


def _with_whole_leaves(key: Array, kernel: Kernel, given: PyTree, floats: PyTree) -> PyTree:
    def moved(positions: PyTree) -> PyTree:
        return kernel.step(key, kernel.init(_one_chain(positions), key))[0].position

    def choose(own: Array, as_float: Array, after: Any) -> Array:
        return as_float if jnp.issubdtype(after.dtype, np.inexact) else own.astype(after.dtype)

    try:
        return jax.tree.map(choose, given, floats, jax.eval_shape(moved, given))
    except (TypeError, ValueError):  # `jax.grad` refuses integers; other errors will recur later
        return floats


def _one_chain(positions: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0], positions)


def _added(totals: dict[str, Array], stats: dict[str, Array]) -> dict[str, Array]:
    """A draw's statistics after one more transition. Some add up, and the rest are replaced."""
    return stats | {name: totals[name] + stats[name] for name in _SUMMED if name in stats}


@compiled
def _run(
    key: Array, kernel: Kernel, positions: PyTree, keep: Any, *, num_draws: int, thin: int
) -> Chains:
    """Each key is made when it is needed, and each draw is written straight into its place."""
    num_chains = checks.count_chains(positions)

    def keys(number: Any) -> Array:
        return jax.random.split(jax.random.fold_in(key, number), num_chains)

    def transition(states: Any, number: Array) -> tuple[Any, dict[str, Array]]:
        states, info = jax.vmap(kernel.step)(keys(number), states)
        return states, collect_stats(states.logdensity, info)

    def kept(states: Any) -> PyTree:
        return states.position if keep is None else jax.vmap(lambda x: keep(x))(states.position)

    def draw(carry: tuple[Any, Chains], index: Array) -> tuple[tuple[Any, Chains], None]:
        def step(offset: Any, both: tuple[Any, dict[str, Array]]) -> tuple[Any, dict[str, Array]]:
            states, stats = transition(both[0], 1 + index * thin + jnp.uint32(offset))
            return states, _added(both[1], stats)

        states, history = carry
        both = states, jax.tree.map(lambda x: jnp.zeros_like(x[:, 0]), history.stats)
        states, stats = step(0, both) if thin == 1 else jax.lax.fori_loop(0, thin, step, both)
        if "acceptance_rate" in stats:
            stats["acceptance_rate"] /= thin
        history = jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_index_in_dim(whole, part, index, 1),
            history,
            Chains(kept(states), stats),
        )
        return (states, history), None

    def room(one: Any) -> Array:
        zeros = jnp.zeros((num_chains, num_draws, *one.shape[1:]), one.dtype)
        return vary(zeros, axes_of(one))

    transition = jax.jit(transition)  # so that it is traced once
    first = jax.vmap(kernel.init)(positions, keys(0))
    shapes = jax.eval_shape(lambda x: Chains(kept(x), transition(x, jnp.uint32(0))[1]), first)
    indexes = jnp.arange(num_draws, dtype=np.uint32)
    return jax.lax.scan(draw, (first, jax.tree.map(room, shapes)), indexes)[0][1]


def compile_run(
    key: Any, kernel: Kernel, positions: PyTree, num_draws: int
) -> Callable[[], Chains]:
    """Compile a `run_chains` call now, and return a function of no arguments that runs it."""
    arguments, lengths = _prepared(key, kernel, positions, num_draws, 1, None)
    return _run.compile(*arguments, **lengths)
