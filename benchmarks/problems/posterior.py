"""A posterior as any sampler can take it: a log density of one flat vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

Data = dict[str, Any]
Evaluated = tuple[jax.Array, jax.Array]  # the log density, and the parameters that are judged


class Posterior(NamedTuple):
    logdensity: Callable[[jax.Array], jax.Array]
    start: np.ndarray
    constrain: Callable[[Any], np.ndarray] = np.asarray  # draws, to the parameters that are judged

    @classmethod
    def of(
        cls, model: Callable[[Data, jax.Array], Evaluated], data: Data, size: int
    ) -> "Posterior":
        constrain = jax.jit(jax.vmap(jax.vmap(lambda x: model(data, x)[1])))
        return cls(lambda x: model(data, x)[0], np.zeros(size), lambda x: np.asarray(constrain(x)))
