"""A regression from a formula and a data frame."""

import collections
import inspect
from typing import Any

import numpy as np

from ..._support import checks
from ..._support.arrays import default_float
from .._regression import Regression
from ..inputs import _frames, _outcomes
from ..inputs._formulas import Counted, Formula
from ..inputs._recipes import Recipe
from ..inputs._tables import check_indexes, declared_levels
from . import _responses
from ._assembly import assemble
from ._responses import Response

# What each family takes beyond the options of every model, with the defaults.
_OWN_OPTIONS: dict[str, dict[str, Any]] = {
    "linear": {"sigma_scale": "auto"},
    "logistic": {"trials": None, "classes": None},
    "poisson": {},
    "negative_binomial": {"dispersion_scale": 1.0},
    "ordinal": {"classes": None},
    "multinomial": {"classes": None},
    "regression": {"row_log_likelihood": None, "mean": None, "simulate": None},
}
_COUNTS = ("poisson", "negative_binomial")


def formula(
    formula: str,
    data: Any,
    family: str = "linear",
    *,
    trials: Any = None,
    exposure: Any = None,
    offset: Any = None,
    weights: Any = None,
    **options: Any,
) -> Regression:
    """A regression in lme4's notation, such as `"y ~ x + log(z) * kind + (1 + x | group)"`.

    Text and categorical columns are factors, whose first level is the baseline. A declared order of
    levels is followed. Rows with a missing value are dropped, with a warning. Print the model to
    see its priors. It needs the extra `formula`.

    Beside the family's draws, a grouping factor h with q terms and G levels gives `["sd"]["h"]`
    (q,), `["effects"]["h"]` (G, q) and, if q > 1, `["corr"]["h"]` (q, q). A multinomial model gives
    each later class's difference from the first.

    Args:
        data: A pandas or polars frame.
        family: "linear", "logistic", "poisson", "negative_binomial", "ordinal", "multinomial", or
            "regression" for your own `row_log_likelihood`.
        trials: For a logistic model of counts. `cbind(successes, failures) ~ …` does the same.
        exposure: For counts. Its logarithm is an offset.
        offset: As `offset(…)` in the formula.
        weights: As in `logistic`. Each of these four is a column's name, or values for the rows.
        **options: Those of the family's constructor, with the prior scales "auto" by default.
            `sd_scale` is the mean of the exponential prior on the sds of group effects: a number,
            or a dict by factor, which may give one for each term. `corr_concentration` (2) is that
            of the LKJ prior on their correlations.

    >>> import pandas as pd
    >>> data = pd.DataFrame({"y": [1.0, 2.5, 2.0, 4.5], "x": [0, 1, 0, 1], "town": [*"aabb"]})
    >>> shmc.models.formula("y ~ x + town", data).coef_names
    ['x', 'town[b]']
    """
    checks.one_of("family", family, tuple(_OWN_OPTIONS))
    caller: Any = getattr(inspect.currentframe(), "f_back", None)
    parsed = Formula(formula, collections.ChainMap(caller.f_locals, caller.f_globals))
    per_row = {"trials": trials, "exposure": exposure, "offset": offset, "weights": weights}
    per_row = {name: value for name, value in per_row.items() if value is not None}
    _refuse_misplaced(family, per_row, options)
    frame, values = _read_rows(parsed, data, per_row)

    parsed.fit(frame)
    table, total_offset = parsed.covariates(frame, "data")
    own = {name: options.pop(name, default) for name, default in _OWN_OPTIONS[family].items()}
    total_offset = Recipe.add_offsets(total_offset, values, len(frame))
    if family != "multinomial":
        own["offset"] = total_offset
    elif total_offset is not None or parsed.has_groups:
        raise ValueError("A multinomial model takes no offset and no group effects.")
    own |= {"trials": values["trials"]} if "trials" in values else {}
    has_order = any(
        declared_levels(data[x]) for x in data.columns if str(x) in parsed.outcome_columns
    )
    response = _read_response(family, parsed.outcome(frame), own, has_order)

    if options.get("log_prior") is None:
        options = {"coef_scale": "auto", "intercept_scale": "auto"} | options
    return assemble(
        table,
        response,
        factors=parsed.factors(frame, "data"),
        recipe=Recipe.of(parsed, per_row),
        weights=values.get("weights"),
        intercept=parsed.has_intercept,
        **options,
    )


def _refuse_misplaced(family: str, per_row: dict[str, Any], options: dict[str, Any]) -> None:
    if "trials" in per_row and family != "logistic":
        raise ValueError('Only family="logistic" takes trials.')
    if "exposure" in per_row and family not in _COUNTS:
        raise ValueError(f"Only the families {_frames.listed(_COUNTS)} take an exposure.")
    if "intercept" in options:
        raise TypeError('The formula decides the intercept. Write "y ~ 0 + x" to leave it out.')
    if "local_rows" in options:
        raise TypeError("A formula needs all the rows, to learn their levels: no local_rows.")


def _read_rows(parsed: Formula, data: Any, per_row: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The complete rows of the formula's columns, and of what else comes with each row."""
    _frames.column_names(data, "data")
    check_indexes(data=data, **per_row)
    names = parsed.find_columns(data)
    frame = _frames.select(data, [*names, *(x for x in per_row.values() if isinstance(x, str))])
    is_kept = _frames.complete_rows(frame, data)
    declared = {name for name in frame if declared_levels(frame[name]) is not None}
    frame = _frames.typed(frame[is_kept])
    _frames.warn_of_levels(frame, parsed.plain_covariates, declared)
    values = {
        name: frame[x]
        if isinstance(x, str)
        else _outcomes.read_option(x, name, len(is_kept))[is_kept]  # type: ignore[index]
        for name, x in per_row.items()
    }
    return frame, values


def _read_response(family: str, y: Any, own: dict[str, Any], has_order: bool) -> Response:
    """`has_order` says that the data declare the order of y's levels, which mere text does not."""
    if isinstance(y, Counted):
        if family != "logistic" or own["trials"] is not None:
            raise ValueError('Successes and failures need family="logistic", and no other trials.')
        y, own = y.successes, own | {"trials": y.trials}
    y = y.data if hasattr(y, "contrast") else y  # as from C(y)
    levels = declared_levels(y) or ()
    is_possible = len(levels) == 2 or (len(levels) > 2 and family != "logistic")
    if own.get("classes", ()) is None and has_order and is_possible:
        own = own | {"classes": levels}
    own = own | {"dtype": default_float()} if family == "regression" else own
    response = getattr(_responses, family)(np.asarray(y), len(y), **own)
    return _responses.with_rate_units(response) if family == "poisson" else response
