"""NumPyro's NUTS and BlackJAX's ChEES, with all their chains in one program.

Both sample in the coordinates of the case's guess, which they get for nothing. Their warm-up then
has only a step to find, so it is short.
"""

from collections.abc import Callable
from typing import Any

import jax
import optax

from benchmarks import harness
from benchmarks.problems.sources import Unavailable

WARMUP = 150


def _nuts(density: Callable, key: jax.Array, starts: jax.Array, length: int) -> jax.Array:
    from numpyro.infer.hmc import hmc

    init, step = hmc(lambda x: -density(x), algo="NUTS")

    def advance(states: Any, _: None) -> tuple[Any, jax.Array]:
        states = jax.vmap(step)(states)
        return states, states.z

    def begin(key: jax.Array, start: jax.Array) -> Any:
        return init(start, WARMUP, step_size=0.3, adapt_mass_matrix=False, rng_key=key)

    states = jax.vmap(begin)(jax.random.split(key, len(starts)), starts)
    return jax.lax.scan(advance, states, length=WARMUP + length)[1][WARMUP:]


def _chees(density: Callable, key: jax.Array, starts: jax.Array, length: int) -> jax.Array:
    import blackjax

    first, second = jax.random.split(key)
    warmup = blackjax.chees_adaptation(density, len(starts), adaptation_info_fn=lambda *_: None)
    optimiser = optax.adam(0.1, b1=0, b2=0.95)
    (states, tuning), _ = warmup.run(first, starts, 0.3, optimiser, WARMUP)
    step = jax.vmap(blackjax.dynamic_hmc(density, **tuning).step)

    def advance(states: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        states, _ = step(jax.random.split(key, len(starts)), states)
        return states, states.position

    return jax.lax.scan(advance, states, jax.random.split(second, length))[1]


PEERS = {"nuts": ("numpyro", _nuts), "chees": ("blackjax", _chees)}


def require(package: str) -> None:
    if not harness.is_installed(package):
        raise Unavailable(f"{package} is not installed.")


def program(name: str, num_chains: int, length: int) -> Callable[..., jax.Array]:
    """From a log density, a mean and a root to draws with the axes (chain, draw, parameter)."""
    package, sampler = PEERS[name]
    require(package)
    __import__(package)  # so that the import is not timed

    def run(logdensity: Callable, mean: jax.Array, root: jax.Array) -> jax.Array:
        first, second = jax.random.split(jax.random.key(0))
        starts = jax.random.normal(first, (num_chains, len(mean)))
        draws = sampler(lambda z: logdensity(mean + root @ z), second, starts, length)
        return mean + draws.swapaxes(0, 1) @ root.T

    return run
