"""Count what a sampler really asks of a density of one flat vector. The tests use it too."""

import threading
from typing import Any

import jax


class Counter:
    """A pass through `tap`, forwards or backwards, is half a gradient.

    `gradients` counts each point. `depth` counts each batch of points, which is what a device waits
    for if it is wide enough.
    """

    def __init__(self) -> None:
        self.gradients, self.depth, lock = 0.0, 0.0, threading.Lock()

        def count(x: Any) -> Any:
            with lock:
                self.gradients += x.size / x.shape[-1] / 2
                self.depth += 0.5
            return x

        def counted(x: Any) -> Any:
            """Under `shard_map` a callback's result does not vary, but this `where` does."""
            same = jax.pure_callback(count, jax.typeof(x), x, vmap_method="expand_dims")
            return jax.numpy.where(x == same, same, x)

        self.tap = jax.custom_vjp(counted)
        self.tap.defvjp(lambda x: (counted(x), None), lambda _, slope: (counted(slope),))
