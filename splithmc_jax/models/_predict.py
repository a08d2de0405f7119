"""Use a fit: predictions for new rows and the pointwise log likelihood, a block at a time."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from .._support import checks
from .._support.arrays import Array, Layout, PyTree, on_host
from .._support.compiled import compiled
from .._support.targets import freeze, snapshot
from ._families import Custom, Family
from ._posterior import Description, Posterior
from ._rows import Rows
from .inputs._columns import warn_of_new_levels
from .inputs._origins import check_origin
from .inputs._outcomes import check_counts, read_option
from .inputs._tables import check_indexes, read_table, unused_flags

_BLOCK_ENTRIES = 2**22
_COARSE = 0.02  # rounding error in a linear predictor that is worth a warning


def _flatten(
    model: Posterior, about: Description, draws: PyTree
) -> tuple[np.ndarray, tuple[int, ...]]:
    """Draws as a float64 matrix, and the leading axes they had."""
    check_origin(draws := getattr(draws, "draws", draws), about.labels)
    draws = checks.position(draws, "draws")
    found, layout = Layout.of(draws), model.layout
    lead = found.shapes[0][: len(found.shapes[0]) - len(layout.shapes[0])]
    expected = jax.tree.map(lambda x: np.broadcast_to(x, lead + x.shape), model.initial_position)
    checks.same_shapes(draws, "draws", expected, "a set of this model's draws")
    flat = [np.reshape(leaf, (math.prod(lead), -1)) for leaf in jax.tree.leaves(on_host(draws))]
    return np.concatenate(flat, axis=1), lead


def _warn_if_coarse(model: Posterior, flat: np.ndarray, design: np.ndarray) -> None:
    largest = np.abs(flat).max(0).reshape(design.shape[1], -1).max(1)
    error = np.finfo(model.layout.dtype).eps * (np.abs(design) @ largest).max()
    if error > _COARSE:
        checks.warn(
            f"Rounding in the draws moves a linear predictor by up to {error:.2g}, as large terms "
            "cancel in it. Centre and scale the columns, or use float64."
        )


@compiled
def _mean(family: Family, predictors: Array) -> Array:
    return jax.vmap(family.mean)(predictors)


@compiled
def _simulate(family: Family, key: Array, block: int, predictors: Array, trials: Array) -> Array:
    keys = jax.random.split(jax.random.fold_in(key, block), len(predictors))
    return jax.vmap(family.simulate, (0, 0, None))(keys, predictors, trials)


@compiled
def _pointwise(family: Family, rows: Rows, coefficients: Array) -> Array:
    return jax.vmap(lambda c: family.log_likelihood(rows.predictor(c), rows.y))(coefficients)


def _for_prediction(family: Family, key: Array | None, dtype: np.dtype) -> Family:
    """A family of the user's with the one function that is needed, as it stands now."""
    if not isinstance(family, Custom):
        return family
    predictor, unused = np.zeros((), dtype), freeze(family, None)
    if key is None:
        return dataclasses.replace(
            unused, row_mean=family.row_mean and snapshot(family.row_mean, predictor)
        )
    simulate = family.row_simulate and snapshot(family.row_simulate, key, predictor)
    return dataclasses.replace(unused, row_simulate=simulate)


def _blocks(num_rows: int, entries_per_row: int) -> list[slice]:
    step = max(_BLOCK_ENTRIES // entries_per_row, 1)
    return [slice(start, min(start + step, num_rows)) for start in range(0, num_rows, step)]


def _check_fits(what: str, flat: np.ndarray, num_rows: int, dtype: np.dtype) -> None:
    size = len(flat) * num_rows * dtype.itemsize
    checks.fits_in_memory(what, size, "Pass fewer draws, for instance every tenth.")


def predict(
    model: Posterior,
    about: Description,
    draws: PyTree,
    X: Any,
    *,
    key: Any,
    offset: Any,
    trials: Any,
) -> np.ndarray:
    flat, lead = _flatten(model, about, draws)
    layout, num_classes = model.layout, model.basis.num_classes
    table = read_table(X, "X_new", about.labels.columns)
    check_indexes(X_new=X, offset=offset, trials=trials)
    (num_rows, num_columns), expected = table.values.shape, layout.shapes[0][0]
    if num_columns != expected:
        raise ValueError(f"X_new has {num_columns} columns, but the model has {expected}.")
    warn_of_new_levels(table, unused_flags(X, about.labels.columns))
    if (offset is None) == ("offset" in about.needs) and (offset is None or num_classes > 1):
        fault = "has an offset, so the new rows need one" if offset is None else "takes no offset"
        raise ValueError(f"This model {fault}.")
    offset = read_option(offset, "offset", num_rows)
    if trials is not None:
        if "trials" not in about.needs:
            raise ValueError("Only a logistic model takes trials.")
        trials = check_counts(read_option(trials, "trials", num_rows), "trials")
    if key is not None:
        key = checks.key(key)
        _check_fits("The predictive draws", flat, num_rows, layout.dtype)

    by_class = flat.reshape(len(flat), -1, num_classes).swapaxes(1, 2)
    coefficients = flat if num_classes == 1 else by_class[:, 1:] - by_class[:, :1]
    family = _for_prediction(model.family, key, layout.dtype)
    results: list[np.ndarray] = []
    for index, rows in enumerate(_blocks(num_rows, len(flat) * num_classes)):
        design = table.read(rows, model.has_intercept)
        if index == 0:
            _warn_if_coarse(model, flat, design)
        shift = 0 if offset is None else offset[rows]
        predictors = (coefficients @ design.T + shift).astype(layout.dtype)
        counts = None if trials is None else trials[rows].astype(layout.dtype)
        if key is None:
            mean = np.mean(np.asarray(_mean(family, predictors)), axis=0, dtype=np.float64)
            results.append((mean if counts is None else mean * counts).astype(layout.dtype))
        else:
            outcomes = np.asarray(_simulate(family, key, index, predictors, counts))
            results.append(outcomes.reshape(lead + outcomes.shape[1:]))
    return np.concatenate(results, axis=0 if key is None else len(lead))


def log_likelihood(model: Posterior, about: Description, draws: PyTree) -> np.ndarray:
    flat, lead = _flatten(model, about, draws)
    dtype, basis, rows = model.layout.dtype, on_host(model.basis), jax.device_get(model.rows)
    _check_fits("The pointwise log likelihood", flat, rows.length, dtype)
    design = basis.columns.transpose().whiten(rows.design[:1000])
    _warn_if_coarse(model, flat, design if basis.means is None else design + np.r_[basis.means, 0])
    family = freeze(model.family, None)
    coefficients = basis.coefficients(basis.whiten(flat)).astype(dtype)
    result = np.empty((len(flat), rows.length), dtype)
    for part in _blocks(rows.length, len(flat) * basis.num_classes):
        block = rows.take(part)
        values = np.asarray(_pointwise(family, block, coefficients))
        result[:, part] = (values + model.family.constant(on_host(block.y))) * block.weights
    return result.reshape(*lead, rows.length)
