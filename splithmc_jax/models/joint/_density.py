"""The log density of a regression with a parameter of its family, group effects, or both."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._support import checks
from ..._support.arrays import (
    STATIC,
    Array,
    Layout,
    PyTree,
    Scalar,
    cast,
    is_traced,
    matmul,
    pytree,
)
from ..._support.factors import Leading
from ..._support.functions import Flat, Target, evaluate
from ...rows._basis import Basis
from ...rows._posterior import NormalPrior
from ...rows._rows import Rows, on_each_shard
from ...targets._coordinates import Coordinates
from ._auxiliary import Auxiliary, Cutpoints, Sigma
from ._groups import Effects, Grouping


class Leftover(NamedTuple):
    """The count of rows and the sum of squares that `compress` leaves out of a linear model."""

    num_rows: Scalar
    squares: Scalar


def raw_name(auxiliary: Auxiliary) -> str:
    return f"raw_{auxiliary.name}"


@pytree
class Joint:
    """The log density of the coefficients with the family's parameter and the group effects.

    In a position, all parameters but the coefficients are unconstrained ("raw"), and come after the
    coefficients. Everything is measured from a centre near the posterior mean. `rows.offset` is the
    predictor there and `rows.extra` the log likelihood there, so that float32 sums only small
    differences.
    """

    rows: Rows  # their design includes the effects' response to the coefficients
    leftover: Leftover | None
    auxiliary: Auxiliary
    groupings: tuple[Grouping, ...]
    prior: Target  # of the coefficients
    basis: Basis  # in which the coefficients are about standard normal
    centre: Array  # a flat vector in working coordinates
    widths: Array  # the rough posterior sd of each working coordinate
    layout: Layout = dataclasses.field(metadata=STATIC)

    @property
    def working_basis(self) -> Leading:
        return Leading(self.basis, self.rows.design.shape[-1])

    @property
    def initial_position(self) -> PyTree:
        return self.layout.unravel(self.working_basis.color(self.centre))

    @property
    def rounding(self) -> float:
        """The rounding error in the log density that comes from the family's table of terms.

        An entry of the table is rounded once, and its error counts for each row that uses it.
        """
        has_table = self.auxiliary.name is not None and not isinstance(self.auxiliary, Sigma)
        return has_table * self.rows.weights.size * float(np.finfo(self.layout.dtype).eps) / 4

    def __call__(self, position: PyTree) -> Array:
        working, centred = self._read(position)
        return self.logdensity(working, centred)

    def coordinates(self, layout: Layout) -> Coordinates:
        flat = Layout.of(np.zeros(self.layout.size, self.layout.dtype))
        return Coordinates(Flat(JointWorking(self), flat), self.working_basis, layout)

    def _read(self, position: PyTree) -> tuple[Array, Array]:
        position = checks.position(position)
        example = self.layout.unravel(np.zeros(self.layout.size))
        checks.same_shapes(position, "The position", example, "the model's")
        basis, flat = cast(self.working_basis, self.layout.dtype), self.layout.ravel(position)
        return basis.whiten(flat), basis.block.centred(flat[: basis.size])

    def _parts(self, working: Array) -> tuple[Array, Array, list[Effects]]:
        """The family's raw parameter, the coefficients' shift from the centre, and the effects."""
        size, position = self.rows.design.shape[-1], self.layout.unravel(jnp.asarray(working))
        shift = working[:size] - jnp.asarray(self.centre[:size], working.dtype)
        raw = position.get(raw_name(self.auxiliary), jnp.zeros(0, working.dtype))
        precision = jnp.exp(-2 * raw[0]) if isinstance(self.auxiliary, Sigma) else 1.0
        effects: list[Effects] = []
        for place, grouping in enumerate(self.groupings, start=1):
            gain = grouping.gain(precision, [x.widening(position) for x in self.groupings[place:]])
            earlier = sum((x.change for x in effects[1:]), effects[0].change) if effects else None
            effects.append(grouping.effects(position, shift, earlier, gain))
        return raw, shift, effects

    def logdensity(self, working: Array, centred: Array) -> Array:
        """The log density at `working`. `centred` is the coefficients as their prior sees them."""
        raw, shift, effects = self._parts(working)

        def likelihood(rows: Rows) -> Array:
            change = sum((x.change for x in effects), matmul(rows.design, shift))
            values = self.auxiliary.family(raw).log_likelihood(rows.offset + change, rows.y)
            return rows.total(values - rows.extra)

        total = on_each_shard(likelihood, self.rows).sum() + self.auxiliary.log_prior(raw)
        if self.leftover is not None and isinstance(self.auxiliary, Sigma):
            count, squares = self.leftover
            total += self.auxiliary.family(raw).rescaled(squares / 2, count)
        return total + self._log_prior(working, centred, effects)

    def effects(self, position: PyTree) -> list[Effects]:
        return self._parts(self._read(position)[0])[2]

    def log_prior(self, position: PyTree) -> Array:
        """The priors' part of the log density."""
        working, centred = self._read(position)
        raw, _, effects = self._parts(working)
        return self._log_prior(working, centred, effects) + self.auxiliary.log_prior(raw)

    def _log_prior(self, working: Array, centred: Array, effects: list[Effects]) -> Array:
        position = self.layout.unravel(jnp.concatenate([centred, working[len(centred) :]]))
        return evaluate(self.prior, position) + sum(x.log_prior for x in effects)

    def constrain(self, position: PyTree) -> dict[str, PyTree]:
        raw, _, effects = self._parts(self._read(position)[0])
        draw = {name: position[name] for name in ("coef", "intercept") if name in position}
        if self.auxiliary.name is not None:
            intercept = draw.pop("intercept") if isinstance(self.auxiliary, Cutpoints) else 0.0
            draw[self.auxiliary.name] = self.auxiliary.value(raw, intercept)
        for grouping, own in zip(self.groupings, effects, strict=True):
            for name, value in grouping.as_written(own).items():
                draw.setdefault(name, {})[grouping.name] = value
        return draw


@pytree
class JointWorking:
    """A `Joint`'s log density as a function of its working coordinates."""

    joint: Joint

    def __call__(self, working: Array) -> Array:
        """The log density. Programs share one trace, unless a user's prior could have changed."""
        can_share = is_traced(working) and isinstance(self.joint.prior, NormalPrior)
        return (_shared if can_share else JointWorking.logdensity)(self, working)

    def logdensity(self, working: Array) -> Array:
        dtype, size = self.joint.layout.dtype, self.joint.rows.design.shape[-1]
        working, basis = working.astype(dtype), cast(self.joint.basis.for_prior(), dtype)
        return self.joint.logdensity(working, basis.color(working[:size]))


_shared = jax.jit(JointWorking.logdensity)
