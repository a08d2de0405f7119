"""Count what a sampler really asks of a density of one flat vector. The tests use it too."""

import threading
from collections.abc import Callable
from typing import Any

import jax


class Counter:
    """A pass through `tap`, forwards or backwards, is half a gradient.

    `gradients` counts each point. `depth` counts each batch of points, which is what a device waits
    for if it is wide enough. `watch` is shown the points of each forward pass.
    """

    def __init__(self, watch: Callable[[Any], Any] = id) -> None:
        self.gradients, self.depth, lock = 0.0, 0.0, threading.Lock()

        def counted(x: Any, watch: Callable[[Any], Any] = watch) -> Any:
            """Under `shard_map` a callback's result does not vary, but this `where` does."""

            def count(x: Any) -> Any:
                with lock:
                    self.gradients += x.size / x.shape[-1] / 2
                    self.depth += 0.5
                watch(x)
                return x

            same = jax.pure_callback(count, jax.typeof(x), x, vmap_method="expand_dims")
            return jax.numpy.where(x == same, same, x)

        self.tap = jax.custom_vjp(lambda x: counted(x))
        self.tap.defvjp(lambda x: (counted(x), None), lambda _, slope: (counted(slope, id),))
