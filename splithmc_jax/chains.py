"""Run a kernel: `vmap` over chains, `scan` over draws."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ._support import checks
from ._support.arrays import Array, PyTree
from ._support.compiled import compiled
from ._support.varying import axes_of, vary
from .kernels._metropolis import Kernel, freeze_kernel

__all__ = ["run_chains"]

_STATS = {  # ArviZ's names for the fields of a kernel's info
    "acceptance_rate": "acceptance_rate",
    "diverging": "is_divergent",
    "energy": "energy",
    "n_steps": "num_integration_steps",
    "step_size": "step_size",
    "gradient_cost": "gradient_cost",
}


class Chains(NamedTuple):
    draws: PyTree  # the position's pytree, with leading axes (chain, draw)
    stats: dict[str, Array]  # each (chain, draw)


def collect_stats(logdensity: Array, info: Any) -> dict[str, Array]:
    stats = {name: getattr(info, field) for name, field in _STATS.items() if hasattr(info, field)}
    return stats | {"lp": logdensity}


def run_chains(key: Any, kernel: Kernel, initial_positions: PyTree, num_draws: int) -> Chains:
    """Run one chain from each start, keeping every draw. It traces under `jit` and `vmap`.

    Args:
        key: A key of either style, or an integer seed.
        kernel: Any kernel. A new one of the same kind and shapes compiles nothing.
        initial_positions: A position with a leading axis of chains. Whole numbers stay whole if
            the kernel keeps them so, as a Gibbs sweep does.
        num_draws: Transitions in each chain.

    Returns:
        `draws`, with leading axes (chain, draw), and `stats`, a dict of (chain, draw) arrays.

    >>> kernel = shmc.hmc(lambda x: -jnp.sum(x**2) / 2, 0.4, 4)
    >>> shmc.run_chains(0, kernel, jnp.zeros((8, 3)), 100).draws.shape
    (8, 100, 3)
    """
    if not (hasattr(kernel, "init") and hasattr(kernel, "step")):
        raise TypeError(f"kernel must have init and step, but it is a {type(kernel).__name__}.")
    num_draws = checks.count("num_draws", num_draws)
    positions = checks.position(initial_positions, "initial_positions")
    checks.count_chains(positions)
    checks.finite(positions, "initial_positions")
    num_bytes = num_draws * sum(np.size(x) * x.dtype.itemsize for x in jax.tree.leaves(positions))
    checks.fits_in_memory("The draws", num_bytes, "Lower num_draws, or use sample's thin or keep.")
    key = checks.key(key)
    given = checks.position(initial_positions, as_floats=False)
    if any(x.dtype.kind in "iub" for x in jax.tree.leaves(given)):
        positions = _with_whole_leaves(key, kernel, given, positions)
    positions = vary(positions, axes_of(key, kernel, positions))
    kernel = freeze_kernel(kernel, jax.eval_shape(_one_chain, positions), key)
    return _run(key, kernel, positions, num_draws=num_draws)


def _with_whole_leaves(key: Array, kernel: Kernel, given: PyTree, floats: PyTree) -> PyTree:
    def moved(positions: PyTree) -> PyTree:
        return kernel.step(key, kernel.init(_one_chain(positions), key))[0].position

    def choose(own: Array, as_float: Array, after: Any) -> Array:
        return (
            as_float if jax.numpy.issubdtype(after.dtype, np.inexact) else own.astype(after.dtype)
        )

    try:
        return jax.tree.map(choose, given, floats, jax.eval_shape(moved, given))
    except (TypeError, ValueError):  # as from `jax.grad`; any other fault will show again
        return floats


def _one_chain(positions: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0], positions)


@compiled
def _run(key: Array, kernel: Kernel, positions: PyTree, *, num_draws: int) -> Chains:
    def advance(states: Any, keys: Array) -> tuple[Any, Chains]:
        states, info = jax.vmap(kernel.step)(keys, states)
        return states, Chains(states.position, collect_stats(states.logdensity, info))

    keys = jax.random.split(key, (num_draws + 1, checks.count_chains(positions)))
    _, history = jax.lax.scan(advance, jax.vmap(kernel.init)(positions, keys[0]), keys[1:])
    return jax.tree.map(lambda x: x.swapaxes(0, 1), history)
