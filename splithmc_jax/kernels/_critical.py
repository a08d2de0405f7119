"""The critical split: follow a Gaussian exactly, and kick with only the least linear rows.

The kick is the sum of every row's line, plus what the line misses on the critical rows. A force
that depends on position alone keeps the map reversible and volume-preserving, and the accept step
uses every row, so the chain is exact however poor the lines are.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._support.arrays import STATIC, Array, PyTree, Scalar, matmul, namespace, pytree
from .._support.derivatives import value_and_grad
from .._support.functions import Target
from ..dynamics._flows import Force, Impulse
from ..gaussian import Gaussian, check_gaussian
from ..rows._posterior import BLOCK_SIZE, NormalPrior, Posterior, over_rows, posterior_of
from ..rows._rows import Rows, on_each_shard, sum_rows
from ..rows.splits._lines import (
    Centre,
    Linearized,
    centre_from_gaussian,
    count_rows,
    linearize,
    log_prior,
)
from ..rows.splits._products import GroupedRows
from ..rows.splits._skew import Skew
from ..targets._freezing import freeze, thaw
from ._capped import rotate_kick_rotate
from ._metropolis import Kernel


@pytree
class _Differences:
    """The exact log density, less its value at the centre, summed from each row's own difference.

    A plain float32 sum over millions of rows would be too coarse for the accept step.
    """

    # Each row's `offset` is its predictor at the centre, and `extra` its log likelihood there.
    model: Posterior
    centre: Centre
    prior_at_centre: Array
    grouped: GroupedRows | None = None  # the same rows, in a form that is quicker to sum

    def __call__(self, point: Array) -> Array:
        prior = log_prior(self.model, self.centre, point) - self.prior_at_centre
        if self.grouped is not None:
            return self.grouped(point) + prior
        change = self.model.basis.coefficients(matmul(point, self.centre.root.T))

        def difference(rows: Rows) -> Array:
            values = self.model.family.log_likelihood(rows.predictor(change), rows.y)
            return rows.total(values - rows.extra)

        return sum_rows(difference, self.model.rows, BLOCK_SIZE) + prior


@pytree
class CriticalKick(Impulse):
    model: Posterior  # holds the critical rows, top score first, with each one's line in `extra`
    centre: Centre
    # The linear force is gradient − curvature·z: the sum of all rows' lines and of a normal prior's
    # force, less the force that the rotation accounts for.
    gradient: Array
    curvature: Array
    cost: Scalar
    num_blocks: Scalar | None  # blocks of critical rows to visit; None visits all
    block_size: int = dataclasses.field(metadata=STATIC)
    skew: Skew | None = None  # of the rows that are not critical

    def forces(self, point: PyTree) -> Force:
        force = self.gradient - matmul(point, self.curvature)
        if self.skew is not None:
            force += self.skew.force(point)
        if not isinstance(self.model.prior, NormalPrior):
            force += value_and_grad(lambda z: log_prior(self.model, self.centre, z), point)[1]
        if self.model.rows.length == 0:
            return Force(None, force)
        if self.model.basis.num_classes == 1:  # the design is already whitened
            return Force(None, force + self._missed(point))
        basis, root = self.model.basis, self.centre.root
        change, pull_back = jax.vjp(lambda z: basis.coefficients(matmul(z, root.T)), point)
        return Force(None, force + pull_back(self._missed(change))[0])

    def _missed(self, coefficients: Array) -> Array:
        def missed(rows: Rows) -> Array:
            slope, curvature = (part.T for part in rows.extra)
            change = rows.change(coefficients)
            fall = curvature * change if change.ndim == 1 else (curvature * change[None]).sum(1)
            force = self.model.family.slope(rows.offset.T + change, rows.y) - slope + fall
            force = (force * jnp.broadcast_to(rows.weights, force.shape)).astype(rows.design.dtype)
            return matmul(force, rows.design).astype(coefficients.dtype)

        return sum_rows(missed, self.model.rows, self.block_size, self.num_blocks)

    def costs(self) -> tuple[Scalar, Scalar]:
        return self.cost, 0.0


@over_rows
def _gather(
    model: Posterior, centre: Centre, fit: Linearized, *, num_critical: int, force_dtype: Any
) -> tuple[Rows, Array, Array, Array, Array]:
    """Each shard's top-scoring rows, the linear part of the kick, and the density at the centre."""
    xp = namespace(model, fit)

    def top(rows: Rows) -> Rows:
        lines = rows.extra
        rows = rows._replace(offset=lines.predictor, extra=(lines.slope, lines.curvature))
        rows = rows.take(xp.argsort(-lines.score, stable=True)[:num_critical])
        design = matmul(rows.design, centre.root) if lines.predictor.ndim == 1 else rows.design
        return rows._replace(design=design.astype(force_dtype or design.dtype))

    _, gradient, curvature = fit.likelihood
    if isinstance(model.prior, NormalPrior):
        gradient, curvature = gradient + fit.prior.gradient, curvature + fit.prior.curvature
    curvature = (curvature + curvature.T) / 2 - xp.eye(len(gradient), dtype=gradient.dtype)
    prior = log_prior(model, centre, xp.zeros_like(gradient))
    baseline = prior + xp.sum(model.rows.weights * fit.lines.log_likelihood)
    critical = on_each_shard(top, model.rows._replace(extra=fit.lines))
    return critical, gradient, curvature, prior, baseline


class CriticalParts(NamedTuple):
    density: _Differences
    kick: CriticalKick
    baseline: Array  # the log density at the centre


def critical_split(
    model: Posterior,
    centre: Centre,
    fit: Linearized,
    *,
    num_critical: int,
    block_size: int,
    force_dtype: Any,
) -> CriticalParts:
    """The parts of the kernel, with `num_critical` rows from each shard."""
    critical, gradient, curvature, prior, baseline = _gather(
        model, centre, fit, num_critical=num_critical, force_dtype=force_dtype
    )
    anchored = model.rows._replace(offset=fit.lines.predictor, extra=fit.lines.log_likelihood)
    density = _Differences(dataclasses.replace(model, rows=anchored), centre, prior)
    cost = num_critical / model.rows.length
    model = dataclasses.replace(model, rows=critical)
    kick = CriticalKick(model, centre, gradient, curvature, cost, None, block_size)
    return CriticalParts(density, kick, baseline)


def check_force_dtype(force_dtype: Any) -> np.dtype | None:
    if force_dtype is not None and not jnp.issubdtype(force_dtype, jnp.floating):
        raise TypeError(f"force_dtype must be a floating-point dtype, not {force_dtype!r}.")
    return None if force_dtype is None else jnp.dtype(force_dtype)


def critical_split_hmc(
    model: Target,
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
    posterior = posterior_of(model, "critical_split_hmc")
    check_gaussian(gaussian, model)
    num_critical = count_rows(fraction, posterior.rows.length)
    centre = centre_from_gaussian(posterior, gaussian)
    frozen = freeze(posterior, posterior.initial_position)
    split = critical_split(
        frozen,
        centre,
        linearize(frozen, centre),
        num_critical=num_critical,
        block_size=BLOCK_SIZE,
        force_dtype=check_force_dtype(force_dtype),
    )
    untuned = thaw(rotate_kick_rotate(split.density, split.kick, None, split.baseline), posterior)
    tuned = dataclasses.replace(untuned, step_size=step_size, num_steps=num_steps, jitter=jitter)
    return dataclasses.replace(tuned, frame=centre.frame).as_kernel()
