"""The thinned split: move under the rows' summed quadratics, and accept on a few of the rows."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._support.arrays import Array, PyTree, Scalar, matmul, pytree
from .._support.compiled import compiled
from .._support.functions import Target
from ..gaussian import Gaussian, check_gaussian
from ..rows._posterior import BLOCK_SIZE, Posterior, posterior_of
from ..rows._rows import Rows, on_each_shard, sum_rows
from ..rows.splits._lines import Centre, centre_from_gaussian, log_prior
from ..rows.splits._plan import Plan, Ranking, choose_plan, rank_rows
from ..rows.splits._remainders import has_bound
from ..rows.splits._taylor import Expansion, Remainders, count_blocks, expand
from ..rows.splits._thinning import Thinning, Tickets
from ..targets._freezing import freeze, thaw
from ._gaussian_split import split_whitened
from ._metropolis import Kernel, Metropolis

NO_BOUND = "only logistic, Poisson and multinomial rows have a known bound on their remainders"


@pytree
class _Surrogate:
    """The prior, every row's quadratic and the critical rows' remainders, summed.

    The value at the centre is subtracted, so this log density is 0 there.
    """

    model: Posterior  # holds only the critical rows
    centre: Centre
    remainders: Remainders
    gradient: Array
    curvature: Array
    prior_at_centre: Array
    row_share: Scalar

    def __call__(self, point: Array) -> Array:
        value = matmul(point, self.gradient - matmul(point, self.curvature) / 2)
        value += log_prior(self.model, self.centre, point) - self.prior_at_centre
        if self.model.rows.length == 0:
            return value
        shift = self.remainders.shift(point)

        def total(rows: Rows) -> Array:
            return rows.total(self.remainders.at_centre(rows).remainder(rows.change(shift)))

        return value + sum_rows(total, self.model.rows, BLOCK_SIZE)


@compiled
def _divide(
    rows: Rows, bound: Array, reach: Array, ranking: Ranking, *, num_critical: int
) -> tuple[Rows, Tickets, Array]:
    """The critical rows, the other rows' `Tickets`, and the longest reach among those others."""

    def divide(rows: Rows) -> tuple[Rows, Tickets]:
        (bound, reach, order), rows = rows.extra, rows._replace(extra=None)
        critical = order[:num_critical]
        return rows.take(critical), Tickets.deal(bound, (reach != 0).at[critical].set(False))

    critical, tickets = on_each_shard(divide, rows._replace(extra=(bound, reach, ranking.rows)))
    return critical, tickets, ranking.reach[..., num_critical].max()


@compiled
def _with_stand_ins(critical: Rows, thinning: Thinning, *, count: int) -> Rows:
    def choose(rows: Rows) -> Rows:
        return rows.extra.evenly(rows._replace(extra=None), count)

    chosen = on_each_shard(choose, thinning.rows._replace(extra=thinning.tickets))
    axis = int(critical.is_sharded)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis), critical, chosen)


@compiled
def _prior_at_centre(model: Posterior, centre: Centre) -> Array:
    return log_prior(model, centre, jnp.zeros_like(centre.mean))


class ThinnedRows(NamedTuple):
    """A regression, divided for the thinned split."""

    surrogate: _Surrogate
    thinning: Thinning
    baseline: Array  # the log density at the centre
    plan: Plan

    @classmethod
    def of(
        cls, model: Posterior, centre: Centre, expansion: Expansion | None = None
    ) -> "ThinnedRows":
        if expansion is None:
            expansion = expand(model, centre, np.int32(count_blocks(model)), np.int32(1))
        ranking, num_rows = rank_rows(expansion), model.rows.weights.size
        plan = choose_plan(ranking, model.layout.size, num_rows)
        critical, tickets, reach = _divide(
            model.rows, expansion.bound, expansion.reach, ranking, num_critical=plan.num_critical
        )
        remainders = Remainders.of(model, centre)
        value, gradient, curvature = expansion.likelihood
        thinning = Thinning(remainders, model.rows, tickets, reach, plan.block_size)
        model, prior = dataclasses.replace(model, rows=critical), _prior_at_centre(model, centre)
        share = critical.weights.size / num_rows
        surrogate = _Surrogate(model, centre, remainders, gradient, curvature, prior, share)
        return cls(surrogate, thinning, value + prior, plan)

    def placed(self, place: Callable[[PyTree], PyTree]) -> "ThinnedRows":
        surrogate, thinning, baseline = place((self.surrogate, self.thinning, self.baseline))
        return ThinnedRows(surrogate, thinning, baseline, self.plan)

    def kernel(self, cap: Scalar | None, num_stand_ins: int = 0) -> Metropolis:
        """An untuned thinned-split kernel.

        `num_stand_ins` thinned rows from each shard join the kicks, weighted up to stand for the
        rest. They change only the force, so the chain stays exact.
        """
        guide = self.surrogate
        if num_stand_ins:
            rows = _with_stand_ins(guide.model.rows, self.thinning, count=num_stand_ins)
            share = rows.weights.size / self.thinning.rows.weights.size
            model = dataclasses.replace(guide.model, rows=rows)
            guide = dataclasses.replace(guide, model=model, row_share=share)
        untuned = split_whitened(self.surrogate, cap=cap, guide=guide)
        return dataclasses.replace(untuned, baseline=self.baseline, correction=self.thinning)


def thinned_split_hmc(
    model: Target,
    gaussian: Gaussian,
    step_size: Scalar,
    num_steps: Scalar,
    *,
    jitter: Scalar = 0.2,
) -> Kernel:
    """Split HMC for tall data, which reads a few rows a transition and is still exact.

    Each row's log likelihood is its Taylor quadratic about the Gaussian's mean, plus a remainder
    with a known bound. The quadratics are summed once. The accept step picks rows by a Poisson
    process whose rates come from those bounds, by the rule of Prado, Nemeth and Sherlock (2024),
    after Cornish and others (2019). Under that rule the odds of picking the same rows on the way
    back cancel the remainders of all rows, read or not. So the chain keeps detailed balance with
    the exact posterior.

    Rows of high leverage are summed exactly, and give the kicks. A move far from the mean takes a
    full pass. `logdensity` and `energy` leave out the other rows' remainders.

    Args:
        model: A logistic, Poisson or multinomial model from `models`.
        gaussian: Use `laplace` at the mode. One step of about 1.75 then suits most tall data.

    The rest is as in `hmc`.

    >>> model = shmc.models.poisson(np.arange(9000) % 3, np.arange(9000) % 5)
    >>> gaussian = shmc.laplace(model, shmc.find_map(model).position)
    >>> kernel = shmc.thinned_split_hmc(model, gaussian, 1.75, 1)
    """
    posterior = posterior_of(model, "thinned_split_hmc")
    if not has_bound(posterior.family):
        raise ValueError(f"thinned_split_hmc cannot take this model: {NO_BOUND}.")
    check_gaussian(gaussian, model)
    centre = centre_from_gaussian(posterior, gaussian)
    rows = ThinnedRows.of(freeze(posterior, posterior.initial_position), centre)
    tuning: dict[str, Any] = {"step_size": step_size, "num_steps": num_steps, "jitter": jitter}
    untuned = thaw(rows.kernel(cap=None), posterior)
    return dataclasses.replace(untuned, frame=centre.frame, **tuning).as_kernel()
