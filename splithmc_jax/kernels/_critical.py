"""The critical split: follow a Gaussian exactly, and kick with only the least linear rows.

The kick is the sum of every row's line, plus what the line misses on the critical rows. A force
that depends on position alone keeps the map reversible and volume-preserving, and the accept step
uses every row, so the chain is exact however poor the lines are.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import STATIC, Array, PyTree, Scalar, matmul, pytree
from .._compiled import compiled
from .._derivatives import value_and_grad
from .._targets import freeze, thaw
from ..dynamics import _Force, _Impulse, _Rotation, compose
from ..gaussian import Gaussian, check_gaussian
from ..models._lines import Centre, Linearized, centre_from_gaussian, linearize, log_prior
from ..models._priors import NormalPrior
from ..models._regression import BLOCK_SIZE, Regression, check_regression
from ..models._rows import Rows, on_each_shard, sum_rows
from ..models._split import count_rows
from ._metropolis import Kernel, Metropolis


@pytree
class _Differences:
    """The exact log density, less its value at the centre, summed from each row's own difference.

    A plain float32 sum over millions of rows is too coarse for the accept step. This one is not.
    """

    model: Regression  # its rows' offset is the predictor at the centre, and their extra the value
    centre: Centre
    prior_at_centre: Array

    def __call__(self, point: Array) -> Array:
        change = self.model._basis.coefficients(matmul(point, self.centre.root.T))

        def difference(rows: Rows) -> Array:
            values = self.model._family.log_likelihood(rows.predictor(change), rows.y)
            return rows.total(values - rows.extra)

        prior = log_prior(self.model, self.centre, point) - self.prior_at_centre
        return sum_rows(difference, self.model._rows, BLOCK_SIZE) + prior


@pytree
class _CriticalKick(_Impulse):
    model: Regression  # its rows are the critical ones, best first, and their extra is their line
    centre: Centre
    gradient: Array  # with `curvature`, all the lines, less the force that the rotation takes
    curvature: Array
    cost: Scalar
    num_blocks: Scalar | None  # None is all of them
    block_size: int = dataclasses.field(metadata=STATIC)

    def _forces(self, point: PyTree) -> _Force:
        force = self.gradient - matmul(point, self.curvature)
        if not isinstance(self.model._prior, NormalPrior):
            force += value_and_grad(lambda z: log_prior(self.model, self.centre, z), point)[1]
        if self.model._rows.length == 0:
            return _Force(None, force)
        if self.model._basis.num_classes == 1:  # the design is already whitened
            return _Force(None, force + self._missed(point))
        change, pull_back = jax.vjp(
            lambda z: self.model._basis.coefficients(matmul(z, self.centre.root.T)), point
        )
        return _Force(None, force + pull_back(self._missed(change))[0])

    def _missed(self, coefficients: Array) -> Array:
        def missed(rows: Rows) -> Array:
            slope, curvature = (part.T for part in rows.extra)
            change = rows.change(coefficients)
            bend = curvature * change if change.ndim == 1 else (curvature * change[None]).sum(1)
            force = self.model._family.slope(rows.offset.T + change, rows.y) - slope + bend
            force = (force * jnp.broadcast_to(rows.weights, force.shape)).astype(rows.design.dtype)
            return matmul(force, rows.design).astype(coefficients.dtype)

        return sum_rows(missed, self.model._rows, self.block_size, self.num_blocks)

    def _costs(self) -> tuple[Scalar, Scalar]:
        return self.cost, 0.0


@compiled
def _gather(
    model: Regression, centre: Centre, fit: Linearized, *, num_critical: int, force_dtype: Any
) -> tuple[Rows, Array, Array, Array, Array]:
    """Each shard's top-scoring rows, the linear part of the kick, and the density at the centre."""

    def top(rows: Rows) -> Rows:
        lines = rows.extra
        rows = rows._replace(offset=lines.predictor, extra=(lines.slope, lines.curvature))
        rows = rows.take(jnp.argsort(-lines.score)[:num_critical])
        design = matmul(rows.design, centre.root) if lines.predictor.ndim == 1 else rows.design
        return rows._replace(design=design.astype(force_dtype or design.dtype))

    _, gradient, curvature = fit.likelihood
    if isinstance(model._prior, NormalPrior):
        gradient, curvature = gradient + fit.prior.gradient, curvature + fit.prior.curvature
    curvature = (curvature + curvature.T) / 2 - jnp.eye(len(gradient), dtype=gradient.dtype)
    prior = log_prior(model, centre, jnp.zeros_like(gradient))
    baseline = prior + jnp.sum(model._rows.weights * fit.lines.log_likelihood)
    critical = on_each_shard(top, model._rows._replace(extra=fit.lines))
    return critical, gradient, curvature, prior, baseline


def critical_split(
    model: Regression,
    centre: Centre,
    fit: Linearized,
    num_critical: int,
    block_size: int,
    force_dtype: Any,
) -> Metropolis:
    """The kernel, yet to be tuned, with `num_critical` rows from each shard."""
    critical, gradient, curvature, prior, baseline = _gather(
        model, centre, fit, num_critical=num_critical, force_dtype=force_dtype
    )
    anchored = model._rows._replace(offset=fit.lines.predictor, extra=fit.lines.log_likelihood)
    density = _Differences(dataclasses.replace(model, _rows=anchored), centre, prior)
    cost = num_critical / model._rows.length
    model = dataclasses.replace(model, _rows=critical)
    kick = _CriticalKick(model, centre, gradient, curvature, cost, None, block_size)
    flow = compose(_Rotation(), kick)
    return Metropolis(density, flow, 1.0, 1, 0.0, baseline=baseline)


def check_force_dtype(force_dtype: Any) -> np.dtype | None:
    if force_dtype is not None and not jnp.issubdtype(force_dtype, jnp.floating):
        raise TypeError(f"force_dtype must be a floating-point dtype, not {force_dtype!r}.")
    return None if force_dtype is None else jnp.dtype(force_dtype)


def critical_split_hmc(
    model: Regression,
    gaussian: Gaussian,
    step_size: Scalar,
    num_steps: Scalar,
    *,
    fraction: float,
    jitter: Scalar = 0.2,
    force_dtype: Any = None,
) -> Kernel:
    """Split HMC for a regression, at 0.5 + `num_steps`·`fraction` gradients a transition.

    Args:
        model: A model from `models`.
        gaussian: Use `variational(model)`. A trajectory of length about 1.75 suits it.
        fraction: The share of rows whose true force is used. The rest push linearly.
        force_dtype: A lower precision, such as `jnp.bfloat16`, for the products in the force.
            The accept step keeps full precision, so the chain stays exact.

    The rest is as in `hmc`.

    >>> model = shmc.models.logistic(*shmc.datasets.simulated(num_rows=1000))
    >>> kernel = shmc.critical_split_hmc(model, shmc.variational(model), 0.3, 6, fraction=0.5)
    """
    check_regression(model, "critical_split_hmc")
    check_gaussian(gaussian, model)
    num_critical, force_dtype = (
        count_rows(fraction, model._rows.length),
        check_force_dtype(force_dtype),
    )
    centre = centre_from_gaussian(model, gaussian)
    frozen = freeze(model, model.initial_position)
    fit = linearize(frozen, centre)
    untuned = thaw(
        critical_split(frozen, centre, fit, num_critical, BLOCK_SIZE, force_dtype), model
    )
    tuned = dataclasses.replace(untuned, step_size=step_size, num_steps=num_steps, jitter=jitter)
    return dataclasses.replace(tuned, frame=centre.frame).as_kernel()
