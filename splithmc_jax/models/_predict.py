"""Use a fit: predictions and the pointwise log likelihood, a block at a time."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._support import checks
from .._support.arrays import Array, on_host
from .._support.compiled import compiled
from ..rows._families import Binomial, Custom, Family
from ..rows._posterior import Posterior
from ..rows._rows import Rows
from ..targets._freezing import freeze, snapshot
from ._description import Description
from ._fit import Fit
from .formulas._recipes import NewRows
from .inputs._columns import warn_of_new_levels
from .inputs._outcomes import check_counts, read_option
from .inputs._places import rows_of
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
    def simulate(key: jax.Array, value: Array, predictor: Array) -> Array:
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
    """The family, ready for compiled prediction.

    A custom family keeps only a current snapshot of the function that is needed: `simulate` if
    there is a key, and otherwise `mean`.
    """
    if not isinstance(family, Custom):
        return family
    predictor, unused = np.zeros((), dtype), freeze(family, None)
    if key is None:
        mean = family.row_mean and snapshot(family.row_mean, predictor)
        return dataclasses.replace(unused, row_mean=mean)
    simulate = family.row_simulate and snapshot(family.row_simulate, key, predictor)
    return dataclasses.replace(unused, row_simulate=simulate)


def _blocks(num_rows: int, entries_per_row: int) -> list[slice]:
    step = max(_BLOCK_ENTRIES // entries_per_row, 1)
    return [slice(start, min(start + step, num_rows)) for start in range(0, num_rows, step)]


def _check_fits(what: str, flat: np.ndarray, num_rows: int, dtype: np.dtype) -> None:
    size = len(flat) * num_rows * dtype.itemsize
    checks.fits_in_memory(what, size, "Use fewer draws, for instance every tenth.")


def _read_arrays(model: Posterior, about: Description, X: Any, offset: Any, trials: Any) -> NewRows:
    table = read_table(X, "X_new", about.labels.columns)
    check_indexes(X_new=X, offset=offset, trials=trials)
    num_columns, expected = table.values.shape[1], model.layout.shapes[0][0]
    if num_columns != expected:
        raise ValueError(f"X_new has {num_columns} columns, but the model has {expected}.")
    warn_of_new_levels(table, unused_flags(X, about.labels.columns))
    return NewRows(table, [], offset, trials)


class _Block(NamedTuple):
    predictors: np.ndarray  # (draws, rows), or (draws, classes − 1, rows)
    trials: np.ndarray | None


def _width(fit: Fit) -> int:
    """A bound on the entries that each draw and row needs."""
    return max(len(fit.about.labels.classes or ()), 1)


def _new_rows(
    fit: Fit, X: Any, offset: Any, trials: Any, *, key: Array | None, kept: int
) -> Iterator[_Block]:
    """Read new rows, and yield their linear predictors a block at a time.

    `kept` is the number of entries that the caller keeps for each draw and row, which the memory
    check needs.
    """
    model, about, flat = fit.model, fit.about, fit.coefficients
    dtype, num_classes = model.layout.dtype, model.basis.num_classes
    if about.recipe is None:
        table, factors, offset, trials = _read_arrays(model, about, X, offset, trials)
    else:
        check_indexes(X_new=X, offset=offset, trials=trials)
        with rows_of(X):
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
    _check_fits("The predictive draws", flat, kept * num_rows, dtype)

    by_class = flat.reshape(len(flat), -1, num_classes).swapaxes(1, 2)
    coefficients = flat if num_classes == 1 else by_class[:, 1:] - by_class[:, :1]
    fit = fit.with_new_groups(factors, key)
    for rows in _blocks(num_rows, len(flat) * _width(fit)):
        design = table.read(rows, model.has_intercept)
        if rows.start == 0:
            _warn_if_coarse(model, flat, design)
        shift = (0 if offset is None else offset[rows]) + fit.effects_on(factors, rows)
        counts = None if trials is None else trials[rows].astype(dtype)
        yield _Block((coefficients @ design.T + shift).astype(dtype), counts)


def _own_coefficients(fit: Fit, rows: Rows) -> np.ndarray:
    """The draws' coefficients in the basis of the fitted rows. Warns if rounding is coarse."""
    basis = on_host(fit.model.basis)
    design = basis.columns.transpose().whiten(rows.design[:1000])
    design = design if basis.means is None else design + np.r_[basis.means, 0]
    _warn_if_coarse(fit.model, fit.coefficients, design)
    return basis.coefficients(basis.whiten(fit.coefficients))


def _fitted_rows(fit: Fit) -> Iterator[_Block]:
    about, dtype, rows = fit.about, fit.model.layout.dtype, jax.device_get(fit.model.rows)
    _check_fits("The predictive draws", fit.coefficients, rows.length, dtype)
    coefficients = _own_coefficients(fit, rows)
    for part in _blocks(rows.length, len(coefficients) * _width(fit)):
        shift = 0 if about.offset is None else np.asarray(about.offset)[part]
        shift = shift + fit.effects_on(about.factors, part)
        trials = rows.y[1][part] if isinstance(fit.model.family, Binomial) else None
        yield _Block((coefficients @ rows.design[part].T + shift).astype(dtype), trials)


def _auxiliary(fit: Fit, key: Array | None) -> Auxiliary:
    return fit.auxiliary or Known(_for_prediction(fit.model.family, key, fit.model.layout.dtype))


def _means(fit: Fit, blocks: Iterator[_Block]) -> Iterator[np.ndarray]:
    auxiliary = _auxiliary(fit, None)
    for predictors, trials in blocks:
        means = np.asarray(_mean(auxiliary, fit.values, predictors))
        yield means if trials is None else means * trials


def _outcomes(fit: Fit, blocks: Iterator[_Block], key: Array) -> Iterator[np.ndarray]:
    auxiliary = _auxiliary(fit, key)
    for index, (predictors, trials) in enumerate(blocks):
        yield np.asarray(_simulate(auxiliary, fit.values, predictors, key, index, trials))


def _joined(fit: Fit, parts: Iterator[np.ndarray]) -> np.ndarray:
    whole = np.concatenate(list(parts), axis=1)
    return whole.reshape(fit.lead + whole.shape[1:])


def expected(fit: Fit, X: Any, *, offset: Any, trials: Any) -> np.ndarray:
    kept = 1 if "trials" in fit.about.needs else _width(fit)
    return _joined(fit, _means(fit, _new_rows(fit, X, offset, trials, key=None, kept=kept)))


def predict(fit: Fit, X: Any, *, key: Any, offset: Any, trials: Any) -> np.ndarray:
    if key is None:
        parts = _means(fit, _new_rows(fit, X, offset, trials, key=None, kept=0))
        means = np.concatenate([part.mean(0, dtype=np.float64) for part in parts])
        return means.astype(fit.model.layout.dtype)
    key = checks.key(key)
    return _joined(fit, _outcomes(fit, _new_rows(fit, X, offset, trials, key=key, kept=1), key))


def replicate(fit: Fit, key: Array) -> np.ndarray:
    """Simulate new outcomes for the fitted rows. Those of rows of weight zero mean nothing."""
    return _joined(fit, _outcomes(fit, _fitted_rows(fit), key))


def log_likelihood(fit: Fit) -> np.ndarray:
    model, factors, flat, lead = fit.model, fit.about.factors, fit.coefficients, fit.lead
    dtype, rows = model.layout.dtype, jax.device_get(model.rows)
    _check_fits("The pointwise log likelihood", flat, rows.length, dtype)
    auxiliary = fit.auxiliary or Known(freeze(model.family, None))
    coefficients = _own_coefficients(fit, rows).astype(dtype)
    result = np.empty((len(flat), rows.length), dtype)
    for part in _blocks(rows.length, len(flat) * model.basis.num_classes):
        block = rows.take(part)
        effects = fit.effects_on(factors, part).astype(dtype) if factors else None
        values = np.asarray(_pointwise(auxiliary, fit.values, block, coefficients, effects))
        result[:, part] = (values + model.family.constant(on_host(block.y))) * block.weights
    return result.reshape(*lead, rows.length)
