"""Put a `Joint` together around its centre."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..._support.arrays import (
    Array,
    Layout,
    Scalar,
    cast,
    default_float,
    is_traced,
    matmul,
    namespace,
    on_host,
)
from ..._support.factors import Dense, densify
from ...rows._posterior import Posterior
from ...rows._rows import Rows
from ..inputs._factors import GroupFactor
from ._auxiliary import Auxiliary, Sigma
from ._centre import JointCentre, MeanField, find_centre, on_rows
from ._compress import compress
from ._density import Joint, Leftover, raw_name
from ._groups import Grouping
from ._mixed import information
from ._scales import Spread, pairs, raw_correlations


def join(
    model: Posterior,
    rows: Rows,
    auxiliary: Auxiliary,
    factors: list[GroupFactor],
    sd_means: dict[str, Array],
    concentration: float,
    unit: Scalar,
) -> Joint:
    """Build the `Joint` that adds the family's parameter and the group effects to `model`.

    `model` has the coefficients alone, and `rows` are its rows in float64. `MeanField` describes
    `sd_means` and `unit`.
    """
    dtype, size = model.layout.dtype, model.layout.size
    rows = rows if rows.offset is not None else rows._replace(offset=np.zeros(rows.length))
    factors, leftover = sorted(factors, key=lambda factor: len(factor.levels)), None
    if is_traced(rows, auxiliary, model.basis):  # compressing the rows would need float64
        rows = jax.tree.map(lambda x: jax.numpy.asarray(x, default_float()), rows)
    elif isinstance(auxiliary, Sigma) and len(factors) <= 1:
        rows, factors, leftover = compress(rows, factors)
    xp, columns = namespace(rows), densify(model.basis.columns, size, np.float64)
    ridge = columns.matrix / model.basis.prior_scale[:, None]
    means = [sd_means[factor.name] for factor in factors]
    with np.errstate(all="ignore"):
        field = MeanField(rows, leftover, factors, means, ridge.T @ ridge, unit)
        centre = find_centre(field, auxiliary)
    solution, auxiliary = centre.solution, centre.auxiliary

    # Rounding the coefficients' centre moves all that is measured from it.
    root, inverse = solution.root, xp.linalg.inv(solution.root)
    working = matmul(inverse, solution.coefficients).astype(dtype).astype(root.dtype)
    moved = matmul(root, working) - solution.coefficients
    predictor = rows.offset + solution.change + matmul(solution.design, moved)
    values = on_rows(auxiliary.family(centre.raw), predictor[None], rows)[0]
    rows = rows._replace(design=matmul(solution.design, root), offset=predictor, extra=values)
    if leftover is not None and isinstance(auxiliary, Sigma):
        leftover = Leftover(leftover.num_rows, leftover.squares / auxiliary.unit**2)

    start = on_host(model.initial_position)
    widths = jax.tree.map(np.ones_like, start)
    if auxiliary.name is not None:
        start[raw_name(auxiliary)], widths[raw_name(auxiliary)] = centre.raw, centre.raw_widths
    groupings = []
    for place, factor in enumerate(factors):
        grouping, own = _grouping(centre, place, factor, moved, means[place], concentration)
        groupings.append(grouping)
        for name, (value, width) in own.items():
            start.setdefault(name, {})[factor.name] = value
            widths.setdefault(name, {})[factor.name] = width
    layout = Layout.of(cast(start, dtype))
    leaves = jax.tree.leaves(start), jax.tree.leaves(widths)
    flat, flat_widths = (xp.concatenate([*map(xp.ravel, x)]) for x in leaves)
    flat = xp.concatenate([working, flat[size:]])
    whole = Dense(matmul(columns.matrix, root), matmul(inverse, columns.inverse))
    basis = dataclasses.replace(model.basis, columns=whole)
    rows, leftover, placed = jax.device_put(_rounded((rows, leftover, tuple(groupings)), dtype))
    auxiliary = _rounded(auxiliary, dtype) if auxiliary.name else auxiliary
    return Joint(rows, leftover, auxiliary, placed, model.prior, basis, flat, flat_widths, layout)


def _rounded(tree: Any, dtype: np.dtype) -> Any:
    def convert(leaf: Any) -> Any:
        leaf = leaf if is_traced(leaf) else np.asarray(leaf)
        return leaf.astype(np.int32 if leaf.dtype.kind == "i" else dtype, copy=False)

    return jax.tree.map(convert, tree)


def _grouping(
    centre: JointCentre,
    place: int,
    factor: GroupFactor,
    moved: Array,
    means: Any,
    concentration: float,
) -> tuple[Grouping, dict[str, tuple[Array, Array]]]:
    """Build one factor's `Grouping`, and the start and rough sd of each of its raw parameters."""
    solution, (curvature, absorbed) = centre.solution, centre.reduced[place]
    most, taken = absorbed.T
    covariance, gram = centre.covariances[place], factor.gram(curvature)
    response = -solution.solved[place][..., :-1]
    at_centre = solution.effects[place] + response @ moved
    lines = np.dstack([at_centre, response @ solution.root])
    lines = np.stack([lines, (gram + np.linalg.inv(covariance)) @ lines])
    lines = lines.transpose(3, 0, 2, 1).reshape(lines.shape[-1], -1)
    # The knee is the sd that the data can just tell from zero.
    strength = np.linalg.norm(np.diagonal(gram, axis1=1, axis2=2) * means**2, axis=0)
    spread = Spread(means / np.sqrt(1 + strength / 2**0.5), means)
    grouping = Grouping(
        index=factor.index,
        terms=factor.terms.T,
        row_curvature=curvature if place else None,
        curvature=gram.transpose(1, 2, 0),
        centre=lines[0],
        response=lines[1:],
        sd=np.sqrt(np.diagonal(covariance)),
        sharing=np.column_stack([1 - most, most, np.maximum(most - taken, 1e-12) / (most + 1e-12)]),
        origin=factor.origin,
        spread=spread,
        concentration=concentration,
        name=factor.name,
        blocks=factor.blocks,
    )
    count = information(factor, curvature, covariance)[1]
    raw_sd, slope = spread.to_raw(np.sqrt(np.diagonal(covariance)))
    own = {
        "raw_sd": (raw_sd, 1 / np.sqrt(2 * count + 1) / slope),
        "raw_effects": (np.zeros(factor.shape), np.ones(factor.shape)),
    }
    if free := pairs(factor.blocks):
        widths = [(min(count[i], count[j]) + 2 * concentration) ** -0.5 for i, j, _ in free]
        own["raw_corr"] = raw_correlations(covariance, factor.blocks), np.array(widths)
    return grouping, own
