"""From a draw of a `Joint` back to its position, and the constants that its priors leave out."""

import math

import jax.numpy as jnp

from ..._support.arrays import Array, PyTree, matmul
from ._auxiliary import Cutpoints
from ._density import Joint, raw_name
from ._groups import Grouping
from ._scales import lkj_constant, pairs, raw_correlations


def log_constant(joint: Joint) -> float:
    """The sum of the constants that all the priors leave out, except the coefficients' prior."""
    total = joint.auxiliary.log_constant()
    for grouping in joint.groupings:
        total += grouping.spread.log_constant()
        total += lkj_constant(grouping.blocks, float(grouping.concentration))
        total -= math.prod(grouping.curvature.shape[1:]) * math.log(math.tau) / 2
    return total


def _unwritten(grouping: Grouping, draw: PyTree) -> tuple[Array, Array]:
    """Undo `Grouping.as_written`: a draw's covariance and effects, for the centred terms."""
    sd, values = draw["sd"][grouping.name], draw["effects"][grouping.name].T
    corr = draw.get("corr", {}).get(grouping.name, jnp.ones((1, 1), sd.dtype))
    covariance = corr * jnp.outer(sd, sd)
    if grouping.origin is None:
        return covariance, values
    back = jnp.linalg.inv(grouping.origin)
    return matmul(matmul(back, covariance), back.T), matmul(back, values)


def position_of(joint: Joint, draw: PyTree) -> PyTree:
    """The position that gives this draw: the inverse of `Joint.constrain`."""
    position = joint.layout.unravel(jnp.zeros(joint.layout.size, joint.layout.dtype))
    position |= {name: draw[name] for name in ("coef", "intercept") if name in draw}
    if (name := joint.auxiliary.name) is not None:
        position[raw_name(joint.auxiliary)] = joint.auxiliary.to_raw(draw[name])
    if isinstance(joint.auxiliary, Cutpoints):
        position["intercept"] = -draw[name].mean()
    wanted = [_unwritten(grouping, draw) for grouping in joint.groupings]
    for grouping, (covariance, _) in zip(joint.groupings, wanted, strict=True):
        position["raw_sd"][grouping.name] = grouping.spread.to_raw(covariance.diagonal() ** 0.5)[0]
        if pairs(grouping.blocks):
            position["raw_corr"][grouping.name] = raw_correlations(covariance, grouping.blocks, 1)

    # Given the earlier factors, each group's effects are an affine function of its raw values.
    for place, (grouping, (_, values)) in enumerate(zip(joint.groupings, wanted, strict=True)):
        size, found = len(values), []
        for raw in jnp.eye(size + 1, size, -1, dtype=values.dtype):
            position["raw_effects"][grouping.name] = jnp.broadcast_to(raw, values.T.shape)
            found.append(joint.effects(position)[place].values.T)
        slopes = jnp.stack([x - found[0] for x in found[1:]], -1)
        raw = jnp.linalg.solve(slopes, (values.T - found[0])[..., None])[..., 0]
        position["raw_effects"][grouping.name] = raw
    return position
