"""Regressions from arrays."""

from collections.abc import Callable
from typing import Any, TypedDict, Unpack

from ..._support.arrays import Array
from ..._support.functions import Target
from .._regression import Regression
from ..inputs._tables import Table, check_indexes, read_table, warn_of_categories
from . import _responses
from ._assembly import assemble, dtype_of, with_auto_scales


class Options(TypedDict, total=False):
    """The options that every model takes. `logistic` describes them."""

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

    Every model also takes the options below.

    Other Parameters:
        weights: Each row's log likelihood is multiplied by its weight.
        intercept: False leaves the intercept out of the model and of the position.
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
    own = {"offset": offset, "trials": trials, "classes": classes}
    response = _responses.logistic(y, table.num_rows, **own, local=options.get("local_rows", False))
    return assemble(table, response, **options)


def poisson(X: Any, y: Any, *, offset: Any = None, **options: Unpack[Options]) -> Regression:
    """Poisson regression with a log link. `offset` is often log exposure. See `logistic`."""
    table = _read(X, y=y, offset=offset, weights=options.get("weights"))
    return assemble(table, _responses.poisson(y, table.num_rows, offset=offset), **options)


def multinomial(X: Any, y: Any, *, classes: Any = None, **options: Unpack[Options]) -> Regression:
    """Softmax regression. Its position is `{"coef": (p, J), "intercept": (J,)}`. See `logistic`.

    All J classes are free, in sorted order unless `classes` lists them. The data inform only the
    differences between classes; their mean keeps its prior.
    """
    table = _read(X, y=y, weights=options.get("weights"))
    local = options.get("local_rows", False)
    response = _responses.multinomial(y, table.num_rows, classes=classes, local=local)
    return assemble(table, response, **options)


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
    functions = {"row_log_likelihood": row_log_likelihood, "mean": mean, "simulate": simulate}
    response = _responses.regression(y, table.num_rows, dtype_of(table), offset=offset, **functions)
    return assemble(table, response, **options)


def linear(
    X: Any, y: Any, *, offset: Any = None, sigma_scale: Any = "auto", **options: Unpack[Options]
) -> Regression:
    """Linear regression with normal errors. Draws hold "coef", "intercept" and "sigma".

    "sigma" is the sd of the errors. The rows are summed once, so a draw costs the same for any
    number of them. See `logistic` for the options. The prior scales are "auto" by default, and in
    the units of y.

    Args:
        sigma_scale: The mean of the exponential prior on sigma. "auto" is the sd of y.

    >>> model = shmc.models.linear([0.0, 1.0, 2.0, 3.0], [0.1, 0.8, 2.3, 2.9])
    >>> sorted(model.constrain(model.initial_position))
    ['coef', 'intercept', 'sigma']
    """
    table = _read(X, y=y, offset=offset, weights=options.get("weights"))
    response = _responses.linear(y, table.num_rows, offset=offset, sigma_scale=sigma_scale)
    return assemble(table, response, **with_auto_scales(options))


def negative_binomial(
    X: Any, y: Any, *, offset: Any = None, dispersion_scale: Any = 1.0, **options: Unpack[Options]
) -> Regression:
    """Negative binomial regression: a log link, a mean μ, and the variance μ + μ²/dispersion.

    Draws hold "coef", "intercept" and "dispersion", which is theta in R's MASS and 1/alpha in
    statsmodels. See `logistic` for the options. The prior scales are "auto" by default.

    Args:
        dispersion_scale: The mean of the exponential prior on 1/√dispersion.
    """
    table = _read(X, y=y, offset=offset, weights=options.get("weights"))
    own = {"offset": offset, "dispersion_scale": dispersion_scale}
    response = _responses.negative_binomial(y, table.num_rows, **own)
    return assemble(table, response, **with_auto_scales(options))


def ordinal(
    X: Any, y: Any, *, offset: Any = None, classes: Any = None, **options: Unpack[Options]
) -> Regression:
    """Ordinal regression: the chance of class k or a lower one is sigmoid(cutpoints[k] − x·coef).

    Draws hold "coef" and "cutpoints". See `logistic` for the options. The prior scales are "auto"
    by default, and `intercept_scale` is for each cutpoint.

    Args:
        y: Numbers, or a categorical with a declared order.
        classes: The labels from lowest to highest. Plain text needs them.
    """
    table = _read(X, y=y, offset=offset, weights=options.get("weights"))
    response = _responses.ordinal(y, table.num_rows, offset=offset, classes=classes)
    return assemble(table, response, **with_auto_scales(options))


def _read(X: Any, **per_row: Any) -> Table:
    table = read_table(X)
    check_indexes(X=X, **per_row)
    warn_of_categories(X)
    return table
