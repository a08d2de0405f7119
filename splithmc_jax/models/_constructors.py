"""Build a regression from the user's data. All input is checked here, once."""

from collections.abc import Callable
from typing import Any, TypedDict, Unpack

import jax
import numpy as np

from .. import _checks
from .._arrays import Array, Layout, PyTree, cast, default_float, is_traced, namespace
from .._factors import Dense, Diagonal
from .._targets import Target, as_pytree
from . import _basis, _families, _outcomes, _priors
from ._regression import Labels, Regression
from ._rows import Rows
from ._tables import Table, check_indexes, read_table

_DEFAULT_SCALE = 5.0


class Options(TypedDict, total=False):
    """What every model takes. `logistic` describes them."""

    weights: Any
    intercept: bool
    coef_scale: Any
    intercept_scale: Any
    log_prior: Target | None
    local_rows: bool


def logistic(
    X: Any,
    y: Any,
    *,
    trials: Any = None,
    offset: Any = None,
    classes: Any = None,
    **options: Unpack[Options],
) -> Regression:
    """Logistic regression. Its position is `{"coef": (p,), "intercept": ()}`.

    Args:
        X: Covariates on any scale: a list, array, sparse matrix, or pandas or polars frame.
        y: Two labels of any kind, of which the later in sort order is 1; or counts of successes.
        trials: Binomial trials for each row, which makes `y` a count.
        offset: Added to each row's linear predictor.
        classes: The two labels, 0 first, to overrule sort order or where `y` holds only one.

    Every model also takes:
        weights: Each row's log likelihood is multiplied by its weight.
        intercept: False leaves it out of the model and of the position.
        coef_scale: The sd of the normal prior on the coefficients: one number, one for each
            column, or a dict by column name. The default is 5.
        intercept_scale: The same for the intercept.
        log_prior: A differentiable function of the position, in place of the normal priors.
        local_rows: True says that each process of a `jax.distributed` job passes only its own
            rows. All must build the model together, and `sample` needs a mesh with a "rows" axis.

    >>> model = shmc.models.logistic([[0.5], [1.5], [2.5]], ["no", "yes", "yes"])
    >>> model.classes
    ('no', 'yes')
    """
    table = _read(X, y=y, trials=trials, offset=offset, weights=options.get("weights"))
    num_rows = table.values.shape[0]
    offset = _outcomes.read_option(offset, "offset", num_rows)
    needs = ("trials",) if offset is None else ("trials", "offset")
    if trials is not None:
        counts = _outcomes.read_successes(y, trials, num_rows)
        return _build(table, counts, offset, _families.Binomial(), None, needs, **options)
    local = options.get("local_rows", False)
    codes, classes = _outcomes.read_labels(y, num_rows, classes, binary=True, local=local)
    return _build(table, codes, offset, _families.Bernoulli(), classes, needs, **options)


def poisson(X: Any, y: Any, *, offset: Any = None, **options: Unpack[Options]) -> Regression:
    """Poisson regression with a log link. `offset` is often log exposure. See `logistic`."""
    table = _read(X, y=y, offset=offset, weights=options.get("weights"))
    num_rows = table.values.shape[0]
    counts = _outcomes.check_counts(_outcomes.read_numbers(y, "y", num_rows), "y")
    offset = _outcomes.read_option(offset, "offset", num_rows)
    xp = namespace(counts)
    shifted = (0 if offset is None else offset) - xp.log(xp.maximum(counts, 1))
    needs = () if offset is None else ("offset",)
    return _build(table, counts, shifted, _families.Poisson(), None, needs, **options)


def multinomial(X: Any, y: Any, *, classes: Any = None, **options: Unpack[Options]) -> Regression:
    """Softmax regression. Its position is `{"coef": (p, J), "intercept": (J,)}`. See `logistic`.

    All J classes are free, in sorted order unless `classes` lists them. The data inform only the
    differences between classes; their mean keeps its prior.
    """
    table = _read(X, y=y, weights=options.get("weights"))
    num_rows, local = table.values.shape[0], options.get("local_rows", False)
    codes, classes = _outcomes.read_labels(y, num_rows, classes, binary=False, local=local)
    return _build(table, codes, None, _families.Categorical(), classes, (), **options)


def regression(
    X: Any,
    y: Any,
    row_log_likelihood: Callable[..., Array],
    *,
    offset: Any = None,
    mean: Callable[..., Array] | None = None,
    simulate: Callable[..., Array] | None = None,
    **options: Unpack[Options],
) -> Regression:
    """A regression with your own likelihood. See `logistic` for the options.

    Args:
        y: Numbers: one for each row, or a matrix that gives each row several.
        row_log_likelihood: `(predictor, y) -> scalar` for one row, differentiable in JAX.
        mean: `predictor -> expected outcome`, for `predict`.
        simulate: `(key, predictor) -> outcome`, for `predict` with a key.

    >>> from jax.scipy.stats import norm, t
    >>> X, y = [0.0, 1.0, 2.0], [0, 1, 1]
    >>> probit = shmc.models.regression(X, y, lambda eta, y: norm.logcdf((2 * y - 1) * eta))
    >>> robust = shmc.models.regression(X, y, lambda eta, y: t.logpdf(y, 4, eta, 0.5))
    """
    table = _read(X, y=y, offset=offset, weights=options.get("weights"))
    num_rows = table.values.shape[0]
    y = _outcomes.read_numbers(y, "y", num_rows, matrix=True)
    offset = _outcomes.read_option(offset, "offset", num_rows)
    family = _families.Custom(
        as_pytree(row_log_likelihood, "row_log_likelihood"),
        None if mean is None else as_pytree(mean, "mean"),
        None if simulate is None else as_pytree(simulate, "simulate"),
    )
    needs = () if offset is None else ("offset",)
    model = _build(table, y, offset, family, None, needs, **options)
    jax.eval_shape(lambda: family.log_likelihood(model._rows.weights, model._rows.y))
    return model


def _read(X: Any, **per_row: Any) -> Table:
    table = read_table(X)
    check_indexes(X=X, **per_row)
    return table


def _build(
    table: Table,
    y: PyTree,
    offset: Array | None,
    family: _families.Family,
    classes: tuple[Any, ...] | None,
    needs: tuple[str, ...],
    *,
    weights: Any = None,
    intercept: bool = True,
    coef_scale: Any = None,
    intercept_scale: Any = None,
    log_prior: Target | None = None,
    local_rows: bool = False,
    **unknown: Any,
) -> Regression:
    for name in unknown:
        raise TypeError(f"This model has no option {name!r}. See {list(Options.__annotations__)}.")
    if log_prior is not None and not (coef_scale is None and intercept_scale is None):
        raise ValueError("log_prior replaces the normal priors: pass it or their scales, not both.")
    (num_rows, num_columns), intercept = table.values.shape, bool(intercept)
    if num_columns + intercept == 0:
        raise ValueError("With no columns and no intercept, the model has no parameters.")
    dtype = np.dtype(np.float32) if table.values.dtype == np.float32 else default_float()
    size = num_rows * (num_columns + intercept) * dtype.itemsize
    _checks.fits_in_memory("X, held densely,", 2 * size, "Use fewer columns, or local_rows.")

    weights = _outcomes.read_weights(weights, num_rows)
    coef_scale = _DEFAULT_SCALE if coef_scale is None else coef_scale
    intercept_scale = _DEFAULT_SCALE if intercept_scale is None else intercept_scale
    scales = _priors.read_scales(
        coef_scale, intercept_scale if intercept else None, table.names, num_columns
    )
    columns: Dense | Diagonal = Diagonal(np.ones(len(scales)))
    if not is_traced(table.values, weights, scales) and len(scales) <= _basis.MAX_COLUMNS:
        columns = _basis.find_columns(table, intercept, weights, scales, local_rows)
    rows = cast(Rows(_design(table, intercept, columns, dtype), y, weights, offset), dtype)

    is_multinomial = isinstance(family, _families.Categorical)
    num_classes = len(classes) if classes and is_multinomial else 1
    class_axis = (num_classes,) if is_multinomial else ()
    position = {"coef": np.zeros((num_columns, *class_axis), dtype)}
    position |= {"intercept": np.zeros(class_axis, dtype)} if intercept else {}
    normal = _priors.NormalPrior(scales.repeat(num_classes))
    return Regression(
        jax.device_put(rows),
        family,
        normal if log_prior is None else as_pytree(log_prior, "log_prior"),
        _basis.Basis(columns, scales, num_classes),
        Layout.of(position),
        Labels(table.names, classes),
        needs,
        local_rows,
    )


def _design(table: Table, intercept: bool, columns: Dense | Diagonal, dtype: np.dtype) -> Array:
    """[X, 1] in the model's basis. It is rounded to `dtype` only after the change of basis."""
    if is_traced(table.values):
        values = table.values.astype(dtype)
        return jax.numpy.pad(values, ((0, 0), (0, int(intercept))), constant_values=1)
    design = np.empty((table.values.shape[0], table.values.shape[1] + intercept), dtype)
    for rows, block in table.blocks(intercept):
        design[rows] = columns.transpose().color(block)
    return design
