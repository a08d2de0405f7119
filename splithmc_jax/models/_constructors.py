"""Build a regression from the user's data. All input is checked here, once."""

import functools
from collections.abc import Callable
from typing import Any, TypedDict, Unpack

import jax
import numpy as np

from .._support import checks, hosts
from .._support.arrays import (
    Array,
    Layout,
    PyTree,
    aligned_empty,
    cast,
    default_float,
    is_traced,
    namespace,
)
from .._support.compiled import compiled
from .._support.factors import Dense, Diagonal
from .._support.targets import Target, as_pytree, freeze
from . import _basis, _families, _priors
from ._posterior import Description, Posterior
from ._regression import Regression
from ._rows import Rows
from .inputs import _columns, _outcomes
from .inputs._origins import Labels
from .inputs._tables import Table, check_indexes, read_table, warn_of_categories

_NUM_PROBES = 64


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
            column, or a dict by column name. The default is 5. "auto" is 2.5 over each column's sd.
        intercept_scale: The same for the intercept. "auto" is 2.5 for the predictor at the columns'
            means. With both "auto", the columns' units and origins have no effect on the fit.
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
    number = jax.ShapeDtypeStruct((), _dtype(table))
    row = (number, jax.ShapeDtypeStruct(y.shape[1:], number.dtype))
    family = _families.Custom(
        as_pytree(row_log_likelihood, "row_log_likelihood", row),
        None if mean is None else as_pytree(mean, "mean", ()),
        None if simulate is None else as_pytree(simulate, "simulate", ()),
    )
    return _build(table, y, offset, family, None, () if offset is None else ("offset",), **options)


@compiled
def _values(family: _families.Family, predictors: Array, y: Array) -> Array:
    return jax.vmap(family.log_likelihood, (0, None))(predictors, y)


def _units(family: _families.Family, rows: Rows, dtype: np.dtype) -> _priors.Units:
    """A likelihood of the user's that peaks where the predictor is y has the units of y."""
    if not isinstance(family, _families.Custom):
        return _priors.Units()
    y = rows.y if is_traced(rows) else rows.y[rows.weights >= min(rows.weights.max(), 1e-300)]
    some = y[np.linspace(0, len(y) - 1, _NUM_PROBES).astype(int)]
    first = some.reshape(_NUM_PROBES, -1)[:, 0]
    near = first[None] + np.array([[0.0], [-0.1], [0.1]]) * first.std()
    values = _values(freeze(family, None), near.astype(dtype), some.astype(dtype))
    xp = namespace(rows, values) if is_traced(rows, values) else np
    values = xp.asarray(values)
    is_location = (values[0][None] > values[1:]).mean() > 0.9
    outcome = rows.y.reshape(len(rows.y), -1)[:, 0] - (0 if rows.offset is None else rows.offset)
    weights = (rows.weights + 1e-30) / (rows.weights + 1e-30).sum()
    level, spread = weights @ outcome**2, weights @ (outcome - weights @ outcome) ** 2
    is_location &= spread > 0
    return _priors.Units(*(xp.where(is_location, x**0.5, 1) for x in (spread, level)))


def _dtype(table: Table) -> np.dtype:
    return np.dtype(np.float32) if table.values.dtype == np.float32 else default_float()


def _read(X: Any, **per_row: Any) -> Table:
    table = read_table(X)
    check_indexes(X=X, **per_row)
    warn_of_categories(X)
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
    dtype = _dtype(table)
    size = num_rows * (num_columns + intercept) * dtype.itemsize
    checks.fits_in_memory("X, held densely,", 2 * size, "Use fewer columns, or local_rows.")

    weights = _outcomes.read_weights(weights, num_rows)
    observed = y[0] if isinstance(y, tuple) else y
    rows = _without_excluded(Rows(None, y, weights, offset))
    survey = _columns.survey(table, weights, intercept, local_rows)
    if not is_traced(survey):
        _columns.warn_of_look_alikes(table, survey)
        if intercept:
            _columns.warn_of_constants(table, survey)
        if intercept and log_prior is None:
            num_kept = sum(hosts.gather(int(np.count_nonzero(weights)), local_rows))
            _columns.warn_of_dummies(table, survey, num_kept)
    units = _units(family, rows, dtype)
    if local_rows and isinstance(family, _families.Custom):  # all hosts need the same prior
        units = _priors.Units(*np.mean(hosts.gather([*map(float, units)]), axis=0))
    choose = functools.partial(_priors.choose_scales, table.names, survey, units, intercept)
    scales, means = choose(coef_scale, intercept_scale)
    alternative = None
    is_default = np.r_[
        ~survey.is_binary & (coef_scale is None), [intercept_scale is None] * intercept
    ]
    if log_prior is None and is_default.any() and not is_traced(survey, units, scales):
        chosen = ("auto" if scale is None else scale for scale in (coef_scale, intercept_scale))
        alternative = _priors.Alternative(*choose(*chosen), is_default > 0)

    table = table._replace(centre=means)
    columns: Dense | Diagonal = Diagonal(np.ones(len(scales)))
    gram = survey.gram if means is None else survey.centred_gram()
    if gram is not None and not is_traced(scales):
        columns = _basis.find_columns(table, weights, gram, scales, local_rows)
    rows = cast(rows._replace(design=_design(table, weights, intercept, columns, dtype)), dtype)

    is_multinomial = isinstance(family, _families.Categorical)
    num_classes = len(classes) if classes and is_multinomial else 1
    class_axis = (num_classes,) if is_multinomial else ()
    position = {"coef": np.zeros((num_columns, *class_axis), dtype)}
    position |= {"intercept": np.zeros(class_axis, dtype)} if intercept else {}
    normal = _priors.NormalPrior(scales.repeat(num_classes))
    posterior = Posterior(
        jax.device_put(rows),
        family,
        normal if log_prior is None else as_pytree(log_prior, "log_prior"),
        _basis.Basis(columns, scales, means, num_classes),
        Layout.of(position),
        local_rows,
    )
    labels = Labels(table.names, classes)
    return Regression(
        posterior, Description(labels, needs, alternative, None if local_rows else observed)
    )


def _without_excluded(rows: Rows) -> Rows:
    """Rows of weight zero take another row's outcome, since zero times infinity is not zero."""
    if not is_traced(rows.weights) and rows.weights.all():
        return rows
    xp = namespace(rows.weights)
    sources = xp.where(rows.weights > 0, xp.arange(rows.length), rows.weights.argmax())
    others = jax.tree.map(lambda x: namespace(x, sources).asarray(x)[sources], rows)
    return others._replace(weights=rows.weights)


def _design(
    table: Table, weights: Array, intercept: bool, columns: Dense | Diagonal, dtype: np.dtype
) -> Array:
    """[X, 1] in the model's basis. It is rounded to `dtype` only after the change of basis."""
    if is_traced(table.values, weights):
        values = table.values.toarray() if hasattr(table.values, "toarray") else table.values
        values = values if table.centre is None else values - table.centre[None]
        values = jax.numpy.pad(
            values.astype(dtype), ((0, 0), (0, int(intercept))), constant_values=1
        )
        return jax.numpy.where(weights[:, None] > 0, values, values[weights.argmax()][None])
    design = aligned_empty((table.values.shape[0], table.values.shape[1] + intercept), dtype)
    for rows, block in table.blocks(intercept, "changing basis"):
        if not weights[rows].all():
            block[weights[rows] == 0, : table.values.shape[1]] = 0
        design[rows] = columns.transpose().color(block)
    return design
