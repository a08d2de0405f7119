"""Use a fit: predictions for new rows and the pointwise log likelihood, a block at a time."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._support import checks
from .._support.arrays import Array, on_host
from .._support.compiled import compiled
from .._support.targets import freeze, snapshot
from ._families import Custom, Family
from ._fit import Fit
from ._posterior import Description, Posterior
from ._rows import Rows
from .inputs._columns import warn_of_new_levels
from .inputs._outcomes import check_counts, read_option
from .inputs._recipes import NewRows
from .inputs._tables import check_indexes, read_table, unused_flags
from .joint._auxiliary import Auxiliary, Known

_BLOCK_ENTRIES = 2**22
_COARSE = 0.02  # rounding error in a linear predictor that is worth a warning


def _warn_if_coarse(model: Posterior, flat: np.ndarray, design: np.ndarray) -> None:
    largest = np.abs(flat).max(0).reshape(design.shape[1], -1).max(1)
    error = np.finfo(model.layout.dtype).eps * (np.abs(design) @ largest).max()
    if error > _COARSE:
        checks.warn(
            f"Rounding in the draws moves a linear predictor by up to {error:.2g}, as large terms "
            "cancel in it. Centre and scale the columns, or use float64."
        )


@compiled
def _mean(auxiliary: Auxiliary, values: Array, predictors: Array) -> Array:
    return jax.vmap(lambda value, at: auxiliary.family_at(value).mean(at))(values, predictors)


@compiled
def _simulate(
    auxiliary: Auxiliary, values: Array, predictors: Array, key: Array, block: int, trials: Array
) -> Array:
    def simulate(key: Array, value: Array, predictor: Array) -> Array:
        return auxiliary.family_at(value).simulate(key, predictor, trials)

    keys = jax.random.split(jax.random.fold_in(key, block), len(predictors))
    return jax.vmap(simulate)(keys, values, predictors)


@compiled
def _pointwise(
    auxiliary: Auxiliary, values: Array, rows: Rows, coefficients: Array, effects: Array
) -> Array:
    def for_draw(value: Array, coefficients: Array, effects: Array) -> Array:
        family, predictor = auxiliary.family_at(value), rows.predictor(coefficients)
        predictor = predictor if effects is None else predictor + effects
        return family.log_likelihood(predictor, rows.y) + family.normaliser()

    return jax.vmap(for_draw)(values, coefficients, effects)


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


def _read_arrays(model: Posterior, about: Description, X: Any, offset: Any, trials: Any) -> NewRows:
    table = read_table(X, "X_new", about.labels.columns)
    check_indexes(X_new=X, offset=offset, trials=trials)
    num_columns, expected = table.values.shape[1], model.layout.shapes[0][0]
    if num_columns != expected:
        raise ValueError(f"X_new has {num_columns} columns, but the model has {expected}.")
    warn_of_new_levels(table, unused_flags(X, about.labels.columns))
    return NewRows(table, [], offset, trials)


def predict(fit: Fit, X: Any, *, key: Any, offset: Any, trials: Any) -> np.ndarray:
    model, about, flat, lead = fit.model, fit.about, fit.coefficients, fit.lead
    layout, num_classes = model.layout, model.basis.num_classes
    if about.recipe is None:
        table, factors, offset, trials = _read_arrays(model, about, X, offset, trials)
    else:
        check_indexes(X_new=X, offset=offset, trials=trials)
        table, factors, offset, trials = about.recipe.read(X, offset, trials)
    num_rows = table.num_rows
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
    auxiliary = fit.auxiliary or Known(_for_prediction(model.family, key, layout.dtype))
    fit = fit.with_new_groups(factors, key)
    results: list[np.ndarray] = []
    for index, rows in enumerate(
        _blocks(num_rows, len(flat) * max(len(about.labels.classes or ()), 1))
    ):
        design = table.read(rows, model.has_intercept)
        if index == 0:
            _warn_if_coarse(model, flat, design)
        shift = (0 if offset is None else offset[rows]) + fit.effects_on(factors, rows)
        predictors = (coefficients @ design.T + shift).astype(layout.dtype)
        counts = None if trials is None else trials[rows].astype(layout.dtype)
        if key is None:
            mean = np.mean(
                np.asarray(_mean(auxiliary, fit.values, predictors)), axis=0, dtype=np.float64
            )
            results.append((mean if counts is None else mean * counts).astype(layout.dtype))
        else:
            outcomes = np.asarray(_simulate(auxiliary, fit.values, predictors, key, index, counts))
            results.append(outcomes.reshape(lead + outcomes.shape[1:]))
    return np.concatenate(results, axis=0 if key is None else len(lead))


def log_likelihood(fit: Fit) -> np.ndarray:
    model, factors, flat, lead = fit.model, fit.about.factors, fit.coefficients, fit.lead
    dtype, basis, rows = model.layout.dtype, on_host(model.basis), jax.device_get(model.rows)
    _check_fits("The pointwise log likelihood", flat, rows.length, dtype)
    design = basis.columns.transpose().whiten(rows.design[:1000])
    _warn_if_coarse(model, flat, design if basis.means is None else design + np.r_[basis.means, 0])
    auxiliary = fit.auxiliary or Known(freeze(model.family, None))
    coefficients = basis.coefficients(basis.whiten(flat)).astype(dtype)
    result = np.empty((len(flat), rows.length), dtype)
    for part in _blocks(rows.length, len(flat) * basis.num_classes):
        block = rows.take(part)
        effects = fit.effects_on(factors, part).astype(dtype) if factors else None
        values = np.asarray(_pointwise(auxiliary, fit.values, block, coefficients, effects))
        result[:, part] = (values + model.family.constant(on_host(block.y))) * block.weights
    return result.reshape(*lead, rows.length)
