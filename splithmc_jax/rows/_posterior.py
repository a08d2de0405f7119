"""The posterior of a regression whose only parameters are its coefficients."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._support import checks
from .._support.arrays import STATIC, Array, Layout, PyTree, Scalar, cast, is_traced, pytree, ravel
from .._support.compiled import compiled, on_accelerator
from .._support.functions import Flat, Target, evaluate
from ..targets._coordinates import Coordinates
from ..targets._problem import problem_of
from ._basis import Basis
from ._families import Family
from ._rows import Rows, sum_rows

BLOCK_SIZE = 16_384  # rows in memory at a time, for each chain
_SMALL = 2**18  # the most rows × max(parameters, 32) for which `over_rows` uses NumPy


@pytree
class NormalPrior:
    scale: Array  # flat, like the position

    def __call__(self, position: PyTree) -> Any:
        flat = ravel(position)[: len(self.scale)]  # any other parameters come later
        return -((flat / self.scale.astype(flat.dtype)) ** 2).sum() / 2


@pytree
class Posterior:
    """A regression's log posterior density.

    It holds only what the density depends on, so that many models share a compiled program.
    """

    rows: Rows
    family: Family
    prior: Target
    basis: Basis
    layout: Layout = dataclasses.field(metadata=STATIC)
    is_local: bool = dataclasses.field(default=False, metadata=STATIC)
    row_share: Scalar = 1.0  # the share of the rows held here, under 1 in one part of a data split
    prior_share: Scalar = 1.0

    @property
    def initial_position(self) -> PyTree:
        return self.layout.unravel(np.zeros(self.layout.size))

    @property
    def has_intercept(self) -> bool:
        return len(self.layout.shapes) > 1

    def __call__(self, position: PyTree) -> Array:
        position = checks.position(position)
        checks.same_shapes(position, "The position", self.initial_position, "the model's")
        basis, flat = cast(self.basis, self.layout.dtype), self.layout.ravel(position)
        return self.logdensity(basis.whiten(flat), basis.centred(flat))

    def coordinates(self, layout: Layout) -> Coordinates:
        density = Flat(Working(self), Layout.of(np.zeros(layout.size, layout.dtype)))
        return Coordinates(density, self.basis, layout, prior=self.prior)

    def logdensity(self, working: Array, centred: Array) -> Array:
        """The log density at a point, given both as the rows and as the prior see it."""
        coefficients = self.basis.coefficients(working)

        def likelihood(rows: Rows) -> Array:
            return rows.total(self.family.log_likelihood(rows.predictor(coefficients), rows.y))

        prior = self.prior_share * evaluate(self.prior, self.layout.unravel(centred))
        return sum_rows(likelihood, self.rows, BLOCK_SIZE) + prior.astype(working.dtype)


@pytree
class Working:
    """A regression as a function of its working coordinates."""

    posterior: Posterior

    def __call__(self, working: Array) -> Array:
        dtype = self.posterior.layout.dtype
        working, basis = working.astype(dtype), cast(self.posterior.basis.for_prior(), dtype)
        return self.posterior.logdensity(working, basis.color(working))


class over_rows(compiled):
    """A function of a model and more, which is compiled unless the model is small and on a CPU.

    NumPy needs a family that `serves_numpy`, a normal prior, and concrete arrays on one device. It
    takes a few milliseconds where compiling would take several hundred.
    """

    def __call__(self, model: Posterior, *args: PyTree, **static: Any) -> Any:
        is_plain = model.family.serves_numpy and isinstance(model.prior, NormalPrior)
        is_small = model.rows.length * max(model.layout.size, 32) <= _SMALL
        is_here = not (on_accelerator() or model.rows.is_sharded) and _is_on_one_device(model, args)
        if not (is_plain and is_small and is_here):
            return super().__call__(model, *args, **static)
        with np.errstate(all="ignore"):
            results = self.function(*jax.device_get((model, *args)), **static)
            return jax.device_put(jax.tree.map(_in_dtype(model.layout.dtype), results))


def _is_on_one_device(*trees: PyTree) -> bool:
    arrays = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    return not is_traced(arrays) and all(len(x.sharding.device_set) == 1 for x in arrays)


def _in_dtype(dtype: np.dtype) -> Callable[[Any], np.ndarray]:
    """A function that casts float64 to `dtype`, since NumPy widens where JAX would not."""
    return lambda x: np.asarray(x, dtype if np.result_type(x) == np.float64 else None)


def posterior_of(model: Target, user: str = "This") -> Posterior:
    if not callable(model) or (posterior := problem_of(model).rows) is None:
        wanted = "a model from shmc.models whose only parameters are its coefficients"
        raise TypeError(f"{user} needs {wanted}, not this {type(model).__name__}.")
    return posterior
