"""NumPyro enumerates 0, 1, … whatever a site's support is. Here those index the true values."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import CategoricalLogits
from numpyro.primitives import Messenger

from ..._support.arrays import Array


class _Weights(CategoricalLogits):
    """Log weights for indexes, which need not add up to one."""

    def log_prob(self, value: Any) -> Any:
        shape = jnp.broadcast_shapes(jnp.shape(value), self.batch_shape)
        table = jnp.broadcast_to(self.logits, (*shape, self.logits.shape[-1]))
        return jnp.take_along_axis(table, jnp.broadcast_to(value, shape)[..., None], -1)[..., 0]


def _within(values: Any, support: Any) -> Array:
    return jnp.clip(
        values, getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    ).astype(values.dtype)


def log_weights(distribution: Any, values: tuple[int, ...]) -> Array:
    """The log chance of each of the values, along a last axis."""
    shape = len(values), *distribution.batch_shape
    column = jnp.array(values).reshape(-1, *[1] * len(distribution.batch_shape))
    nearest = _within(column, distribution.support)
    table = jnp.where(nearest == column, distribution.log_prob(nearest), -np.inf)
    return jnp.moveaxis(jnp.broadcast_to(table, shape), 0, -1)


class Indexing(Messenger):
    """Shows NumPyro an index in place of each discrete site, and the model that index's value.

    Args:
        supports: For each site, its values and whether those are their own indexes.
        time: The step of the `scan` whose body `function` is.
    """

    def __init__(
        self, function: Callable, supports: dict[str, Any], tilts: Any, time: Any = None
    ) -> None:
        super().__init__(function)
        self._supports, self._tilts, self._time = supports, tilts, time
        self._pending: dict[int, tuple[Any, Any]] = {}

    def _enter_scan(self, message: dict[str, Any]) -> None:
        """NumPyro hides a scan's body from the handlers around it, so the body gets its own."""
        body, first, rows, length, *rest = message["args"]
        times = jnp.arange(length or len(jax.tree.leaves(rows)[0]))

        def step(carry: Any, timed: tuple[Any, Array]) -> Any:
            return Indexing(body, self._supports, self._tilts, timed[1])(carry, timed[0])

        message["args"] = step, first, (rows, times), length, *rest

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "control_flow" and "history" in message["kwargs"]:
            self._enter_scan(message)
        if message["type"] != "sample" or message.get("_control_flow_done"):
            return
        message["infer"] = dict(message["infer"])  # NumPyro writes in it, and sites may share one
        if (name := message["name"]) not in self._supports:
            return
        values, is_own_index = self._supports[name]
        if is_own_index and self._tilts is None:
            return
        weights = log_weights(message["fn"], values)
        if self._tilts is not None:
            weights += self._tilts[name] if self._time is None else self._tilts[name][self._time]
        if not is_own_index:
            self._pending[id(message)] = values, message["fn"].support
        message["fn"] = _Weights(weights, validate_args=False)

    def postprocess_message(self, message: dict[str, Any]) -> None:
        if id(message) in self._pending:
            values, support = self._pending.pop(id(message))
            message["value"] = _within(jnp.array(values)[message["value"]], support)
