"""From checked data to a model: its priors, its basis, and its rows in that basis."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from ..._support import checks, hosts
from ..._support.arrays import (
    Array,
    Layout,
    PyTree,
    aligned_empty,
    cast,
    default_float,
    is_traced,
    namespace,
    on_host,
)
from ..._support.factors import Dense, Diagonal
from ..._support.functions import Target, as_pytree
from ...rows import _basis, _families
from ...rows._families import Ordinal
from ...rows._posterior import NormalPrior, Posterior
from ...rows._rows import Rows
from ...targets._freezing import freeze
from ...targets._origins import Labels
from .. import _priors
from .._description import Description
from .._regression import Regression
from ..formulas._recipes import Recipe
from ..inputs import _columns, _outcomes
from ..inputs._columns import Columns
from ..inputs._factors import GroupFactor
from ..inputs._tables import Table
from ..joint._assemble import join
from ..joint._auxiliary import Known
from ._conditioning import find_columns
from ._responses import Response

_NUM_PROBES = 64
_OPTIONS = ("weights", "intercept", "coef_scale", "intercept_scale", "log_prior", "local_rows")


def _units(family: _families.Family, rows: Rows, dtype: np.dtype) -> _priors.Units:
    """The units for "auto" priors: those of y for a custom likelihood that peaks at y, else 1."""
    if not isinstance(family, _families.Custom):
        return _priors.Units()
    y = rows.y if is_traced(rows) else rows.y[rows.weights >= min(rows.weights.max(), 1e-300)]
    some = y[np.linspace(0, len(y) - 1, _NUM_PROBES).astype(int)]
    first = some.reshape(_NUM_PROBES, -1)[:, 0]
    near = first[None] + np.array([[0.0], [-0.1], [0.1]]) * first.std()
    values = _families.values_at(freeze(family, None), near.astype(dtype), some.astype(dtype))
    xp = namespace(rows, values) if is_traced(rows, values) else np
    values = xp.asarray(values)
    is_location = (values[0][None] > values[1:]).mean() > 0.9
    outcome = rows.y.reshape(len(rows.y), -1)[:, 0] - (0 if rows.offset is None else rows.offset)
    weights = (rows.weights + 1e-30) / (rows.weights + 1e-30).sum()
    level, spread = weights @ outcome**2, weights @ (outcome - weights @ outcome) ** 2
    is_location &= spread > 0
    return _priors.Units(*(xp.where(is_location, x**0.5, 1) for x in (spread, level)))


def dtype_of(table: Table) -> np.dtype:
    return np.dtype(np.float32) if table.values.dtype == np.float32 else default_float()


def with_auto_scales(options: Any) -> dict[str, Any]:
    """The options, with "auto" for each prior scale that is left out or is None."""
    given = {name: value for name, value in options.items() if value is not None}
    defaults = {"coef_scale": "auto", "intercept_scale": "auto"}
    return given if "log_prior" in given else defaults | given


def assemble(
    table: Table,
    response: Response,
    *,
    factors: Sequence[GroupFactor] = (),
    recipe: Recipe | None = None,
    has_empty_cells: bool = False,
    sd_scale: Any = None,
    corr_concentration: Any = None,
    weights: Any = None,
    intercept: bool = True,
    coef_scale: Any = None,
    intercept_scale: Any = None,
    log_prior: Target | None = None,
    local_rows: bool = False,
    **unknown: Any,
) -> Regression:
    for name in unknown:
        raise TypeError(f"This model has no option {name!r}. See {list(_OPTIONS)}.")
    if log_prior is not None and not (coef_scale is None and intercept_scale is None):
        raise ValueError("log_prior replaces the normal priors: pass it or their scales, not both.")
    (num_rows, num_columns), intercept = table.values.shape, bool(intercept)
    if num_columns + intercept == 0:
        raise ValueError("With no columns and no intercept, the model has no parameters.")
    family, classes, dtype = response.family, response.classes, dtype_of(table)
    is_joint = bool(factors) or response.auxiliary is not None
    group_options = sd_scale, corr_concentration
    _refuse_unsuited(response, factors, is_joint, intercept, local_rows, group_options)
    _refuse_oversize(num_rows, num_columns + intercept, dtype, response, is_joint)

    weights = _outcomes.read_weights(weights, num_rows)
    rows = Rows(np.zeros((num_rows, 0)), response.y, weights, response.whole_offset)
    rows = _without_excluded(rows)
    survey = _columns.survey(table, weights, intercept, local_rows)
    if not (is_traced(survey) or has_empty_cells):  # empty cells have had their own warning
        _warn_of_columns(table, survey, weights, intercept, local_rows, log_prior is not None)
    units = response.units(weights) if response.units else _units(family, rows, dtype)
    if local_rows and isinstance(family, _families.Custom):  # all hosts need the same prior
        units = _priors.Units(*np.mean(hosts.gather([*map(float, units)]), axis=0))
    choose = functools.partial(_priors.choose_scales, table.names, survey, units, intercept)
    scales, means = choose(coef_scale, intercept_scale)
    alternative = None
    if log_prior is None and not is_traced(survey, units, scales):
        alternative = _alternative(choose, survey, intercept, coef_scale, intercept_scale)

    auxiliary = response.auxiliary(weights, scales[-1]) if response.auxiliary else Known(family)
    if isinstance(family, Ordinal):  # the intercept is minus the mean of the cutpoints
        scales = namespace(scales).append(scales[:-1], scales[-1] / len(family.cutpoints) ** 0.5)

    table = table._replace(centre=means)
    columns: Dense | Diagonal = Diagonal(np.ones(len(scales)))
    gram = survey.gram if means is None else survey.centred_gram()
    if gram is not None and not is_traced(scales):
        columns = find_columns(table, weights, gram, scales, local_rows)
    wide = np.dtype(np.float64) if is_joint and not is_traced(table.values, weights) else dtype
    rows = rows._replace(design=_design(table, weights, intercept, columns, wide))

    is_multinomial = isinstance(family, _families.Categorical)
    num_classes = len(classes) if classes and is_multinomial else 1
    class_axis = (num_classes,) if is_multinomial else ()
    position = {"coef": np.zeros((num_columns, *class_axis), dtype)}
    position |= {"intercept": np.zeros(class_axis, dtype)} if intercept else {}
    prior: Target = NormalPrior(scales.repeat(num_classes))
    if log_prior is not None:
        prior = as_pytree(log_prior, "log_prior")
    if log_prior is not None and is_joint:
        cutpoint_scale = scales[-1] if isinstance(family, Ordinal) else None
        prior = as_pytree(Partial(_on_coefficients, log_prior, cutpoint_scale), "log_prior")
    basis = _basis.Basis(columns, scales, means, num_classes)
    layout = Layout.of(position)
    placed = jax.device_put(cast(rows, dtype))
    posterior = Posterior(placed, family, prior, basis, layout, local_rows)
    needs = ("offset",) * (response.offset is not None)
    needs += ("trials",) * isinstance(family, _families.Bernoulli)
    observed = None if local_rows else response.observed
    labels = Labels(table.names, classes)
    about = Description(labels, needs, alternative, observed, recipe, offset=response.offset)
    if not is_joint:
        return Regression(posterior, about)
    if factors and is_traced(rows, scales):
        raise TypeError("Group effects are set up on the host. Build this model outside jit.")
    seen, sd_means = _priors.choose_sd_means(factors, weights, units, sd_scale)
    concentration = _priors.choose_concentration(corr_concentration)
    joint = join(posterior, on_host(rows), auxiliary, seen, sd_means, concentration, units.spread)
    return Regression(posterior, dataclasses.replace(about, factors=tuple(factors)), joint)


def _warn_of_columns(
    table: Table, survey: Columns, weights: Array, intercept: bool, local: bool, has_own_prior: bool
) -> None:
    _columns.warn_of_look_alikes(table, survey)
    if intercept:
        _columns.warn_of_constants(table, survey)
    if has_own_prior:
        return
    num_kept = sum(hosts.gather(int(np.count_nonzero(weights)), local))
    if intercept and _columns.warn_of_dummies(table, survey, num_kept):
        return
    if table.names and not local:  # in a bare matrix of features, such columns are usual
        _columns.warn_of_collinear(table, survey, weights, intercept)


def _alternative(
    choose: Callable[..., Any], survey: Columns, intercept: bool, *given: Any
) -> _priors.Alternative | None:
    """The prior with "auto" in place of each default scale, or None if no default is in doubt.

    `given` holds the user's scales for the coefficients and the intercept, with None for a default.
    """
    is_default = np.r_[~survey.is_binary & (given[0] is None), [given[1] is None] * intercept]
    if not is_default.any():
        return None
    scales, means = choose(*("auto" if scale is None else scale for scale in given))
    return _priors.Alternative(scales, means, is_default > 0)


def _refuse_unsuited(
    response: Response,
    factors: Sequence[GroupFactor],
    is_joint: bool,
    intercept: bool,
    local_rows: bool,
    group_options: tuple[Any, ...],
) -> None:
    if is_joint and local_rows:
        raise ValueError("Only logistic, Poisson, multinomial and custom models take local_rows.")
    if isinstance(response.family, Ordinal) and not intercept:
        raise ValueError("An ordinal model's cutpoints are its intercepts, and cannot be left out.")
    if not factors and any(option is not None for option in group_options):
        raise ValueError("sd_scale and corr_concentration need group effects, such as (1 | g).")
    for factor in (factor for factor in factors if len(factor.levels) < 2):
        raise ValueError(f"The grouping factor {factor.name!r} has only one level. Leave it out.")


def _refuse_oversize(
    num_rows: int, num_columns: int, dtype: np.dtype, response: Response, is_joint: bool
) -> None:
    entries, num_classes = num_rows * num_columns, len(response.classes or ())
    advice = "Use fewer columns, or local_rows."
    checks.fits_in_memory("X, held densely,", 2 * entries * dtype.itemsize, advice)
    if is_joint:  # a `Joint`'s centre is found with dense matrices in float64
        size = 8 * (3 * entries + 4 * num_columns**2)
        checks.fits_in_memory(f"Setting up {num_columns:,} columns", size, "Use fewer columns.")
    if num_classes > 2:  # an ordinal model has a score for each row and cutpoint
        size = 16 * num_classes * (num_rows if is_joint else num_columns)
        checks.fits_in_memory(f"Setting up {num_classes:,} classes", size, "Merge some of them.")


def _on_coefficients(log_prior: Target, cutpoint_scale: Any, position: PyTree) -> Array:
    """Apply the user's prior to the coefficients alone. Cutpoints keep their normal prior."""
    own = {name: position[name] for name in ("coef", "intercept") if name in position}
    if cutpoint_scale is None:
        return log_prior(own)
    return -((own.pop("intercept") / cutpoint_scale) ** 2) / 2 + log_prior(own)


def _without_excluded(rows: Rows) -> Rows:
    """Give rows of weight zero another row's outcome, since zero times infinity is not zero."""
    if not is_traced(rows.weights) and rows.weights.all():
        return rows
    xp = namespace(rows.weights)
    sources = xp.where(rows.weights > 0, xp.arange(rows.length), rows.weights.argmax())
    others = jax.tree.map(lambda x: namespace(x, sources).asarray(x)[sources], rows)
    return others._replace(weights=rows.weights)


def _design(
    table: Table, weights: Array, intercept: bool, columns: Dense | Diagonal, dtype: np.dtype
) -> Array:
    """The design [X, 1] in the model's basis, rounded to `dtype` only after the change of basis."""
    if is_traced(table.values, weights):
        values = table.values.toarray() if hasattr(table.values, "toarray") else table.values
        values = values if table.centre is None else values - table.centre[None]
        padding = (0, 0), (0, int(intercept))
        values = jax.numpy.pad(values.astype(dtype), padding, constant_values=1)
        return jax.numpy.where(weights[:, None] > 0, values, values[weights.argmax()][None])
    design = aligned_empty((table.values.shape[0], table.values.shape[1] + intercept), dtype)
    for rows, block in table.blocks(intercept, "changing basis"):
        if not weights[rows].all():
            block[weights[rows] == 0, : table.values.shape[1]] = 0
        design[rows] = columns.transpose().color(block)
    return design
