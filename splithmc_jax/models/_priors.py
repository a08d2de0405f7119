"""Normal priors for coefficients and exponential ones for sds: fixed, or scaled to the data."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support import checks
from .._support.arrays import Array, is_traced, namespace
from .inputs._columns import Columns
from .inputs._factors import GroupFactor
from .inputs._tables import to_numbers, to_numpy

DEFAULT_SCALE = 5.0
AUTO_SCALE = 2.5  # per standard deviation of a column, as in rstanarm
_CONCENTRATION = 2.0  # of an LKJ prior: nearly flat, but zero at correlations of ±1


class Units(NamedTuple):
    """The likely spread and size of the linear predictor: 1 on a log or logit scale, else y's."""

    spread: Any = 1.0
    level: Any = 1.0


class Alternative(NamedTuple):
    """The "auto" prior in place of whatever was left to its default, for `sample` to compare."""

    scale: Array  # for each column, and last for the intercept
    means: Array | None
    is_doubtful: np.ndarray  # the default scale was taken, and the column is no 0/1 flag


def is_auto(name: str, scale: Any) -> bool:
    if isinstance(scale, str) and scale != "auto":
        raise ValueError(f'{name} must be a positive number or "auto", not {scale!r}.')
    return isinstance(scale, str)


def auto_scales(columns: Columns, units: Units) -> tuple[Array, Array]:
    """The "auto" prior scales of the coefficients, and of the intercept at the columns' means."""
    xp = namespace(columns.mean, units)
    varies = columns.sd > 0
    sd = xp.where(varies, columns.sd, 1)
    # A constant column is an intercept at zero, which must make up for all the other columns.
    reach = units.level**2 + units.spread**2 * xp.where(varies, (columns.mean / sd) ** 2, 0).sum()
    constant = reach**0.5 / xp.where(columns.mean == 0, 1, xp.abs(columns.mean))
    return AUTO_SCALE * xp.where(varies, units.spread / sd, constant), AUTO_SCALE * units.level


def choose_scales(
    names: Any, columns: Columns, units: Units, has_intercept: bool, coef: Any, intercept: Any
) -> tuple[Array, Array | None]:
    """The prior scales of the columns and the intercept, and where the intercept's prior applies.

    The second result is the columns' means for an "auto" intercept, and otherwise None.
    """
    auto_coef, auto_intercept = auto_scales(columns, units)
    is_centred = is_auto("intercept_scale", intercept) and has_intercept
    coef = auto_coef if is_auto("coef_scale", coef) else DEFAULT_SCALE if coef is None else coef
    intercept = auto_intercept if is_centred else DEFAULT_SCALE if intercept is None else intercept
    scales = _read_scales(coef, intercept if has_intercept else None, names, len(columns.mean))
    return scales, columns.mean if is_centred else None


def _read_scales(coef: Any, intercept: Any | None, names: Any, num_columns: int) -> Array:
    """A prior scale for each column, and last for the intercept if there is one."""
    if names and hasattr(coef, "keys"):  # a dict or a pandas Series, matched by name
        by_name = {str(name): coef[name] for name in coef.keys()}  # noqa: SIM118
        if set(by_name) == set(names):
            coef = [by_name[name] for name in names]
        elif isinstance(coef, dict) or set(by_name) & set(names):
            raise ValueError(f"coef_scale names {list(by_name)}, but X has {list(names)}.")
    if is_traced(coef):
        coef = namespace(coef).asarray(coef)
    elif np.ndim(coef) == 0:
        coef = checks.positive("The prior scale coef_scale", coef)
    else:
        coef = to_numbers(to_numpy(coef, "coef_scale"), "coef_scale").astype(np.float64)
        for index in np.flatnonzero(~(np.isfinite(coef) & (coef > 0)))[:1]:
            checks.positive(f"The prior scale coef_scale[{index}]", coef.flat[index])
    if np.shape(coef) not in ((), (num_columns,)):
        raise ValueError(
            f"coef_scale must be one prior scale, or one for each of {num_columns} columns, "
            f"but it has shape {np.shape(coef)}."
        )
    xp = namespace(coef, intercept)
    scales = xp.broadcast_to(coef, (num_columns,))
    if intercept is None:
        return scales
    return xp.append(scales, checks.positive("The prior scale intercept_scale", intercept))


def choose_sd_means(
    factors: Sequence[GroupFactor], weights: np.ndarray, units: Units, sd_scale: Any
) -> tuple[list[GroupFactor], dict[str, Array]]:
    """The factors as their priors see them, and the mean of the prior on each term's sd.

    A factor with an "auto" prior is returned with its slopes centred, by `GroupFactor.centred`.
    """
    names = [factor.name for factor in factors]
    given = sd_scale if isinstance(sd_scale, dict) else dict.fromkeys(names, sd_scale)
    if set(given) - set(names):
        raise ValueError(f"sd_scale names {list(given)}, but the grouping factors are {names}.")
    seen, means = list(factors), dict[str, Array]()
    for place, factor in enumerate(factors):
        if (scale := given.get(factor.name)) is None or is_auto("sd_scale", scale):
            seen[place] = factor = factor.centred(weights)
            mean = np.average(factor.terms, 0, weights)
            sd = np.average((factor.terms - mean) ** 2, 0, weights) ** 0.5
            columns = Columns(mean, np.where(np.ptp(factor.terms, axis=0) > 0, sd, 0), np.zeros(0))
            scale = auto_scales(columns, Units(units.spread, units.spread))[0] / AUTO_SCALE
        elif np.shape(scale) not in ((), factor.shape[1:]):
            raise ValueError(
                f"sd_scale for {factor.name!r} needs one number, or one for each term."
            )
        scales = np.broadcast_to(scale, factor.shape[1:])
        means[factor.name] = np.array([checks.positive("sd_scale", x) for x in scales])
    return seen, means


def choose_concentration(given: Any) -> float:
    return _CONCENTRATION if given is None else checks.positive("corr_concentration", given)
