"""A regression from a formula and a data frame."""

import collections
import inspect
from typing import Any

import numpy as np

from ..._support import checks
from ..._support.arrays import default_float
from .._regression import Regression
from ..formulas import _doubts
from ..formulas._formula import Formula
from ..formulas._functions import Counted
from ..formulas._outcome import Outcome
from ..formulas._recipes import Recipe
from ..inputs import _frames, _outcomes
from ..inputs._places import rows_of
from ..inputs._tables import check_indexes, declared_levels
from ..inputs._text import composed, listed
from . import _responses
from ._assembly import assemble, with_auto_scales
from ._responses import Response

ByName = dict[str, Any]

# What each family takes beyond the options of every model, with the defaults.
_OWN_OPTIONS: dict[str, ByName] = {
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
    see its priors. This function needs the extra `formula`.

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
            or a dict by factor, which may give one for each term. `corr_concentration` is the
            concentration of the LKJ prior on their correlations, 2 by default.

    >>> import pandas as pd
    >>> data = pd.DataFrame({"y": [1.0, 2.5, 2.0, 4.5], "x": [0, 1, 0, 1], "town": [*"aabb"]})
    >>> shmc.models.formula("y ~ x + town", data).coef_names
    ['x', 'town[b]']
    """
    checks.one_of("family", family, tuple(_OWN_OPTIONS))
    caller: Any = getattr(inspect.currentframe(), "f_back", None)
    parsed = Formula(formula, data, collections.ChainMap(caller.f_locals, caller.f_globals))
    per_row = {"trials": trials, "exposure": exposure, "offset": offset, "weights": weights}
    per_row = {name: value for name, value in per_row.items() if value is not None}
    _refuse_misplaced(family, per_row, options)
    if family == "multinomial" and parsed.groupings:
        raise ValueError("A multinomial model takes no offset and no group effects.")
    check_indexes(data=data, **per_row)
    names = [name for x in (parsed.outcome.expression, *parsed.expressions) for name in x.columns()]
    with rows_of(data):
        frame = _frames.select(data, [*names, *(x for x in per_row.values() if isinstance(x, str))])
    is_kept = _frames.complete_rows(frame, data)
    labels = _frames.column_names(data, "data")
    given = {name: data[_frames.label_of(labels, name)] for name in frame}
    declared = {name: column for name, column in given.items() if declared_levels(column)}
    with rows_of(data, is_kept):
        frame = _frames.typed(frame if is_kept.all() else frame[is_kept])
        values = {
            name: frame[x] if isinstance(x, str) else _outcomes.read_kept(x, name, is_kept)
            for name, x in per_row.items()
        }
        recipe = Recipe.of(parsed, per_row, frame)
        return _build(recipe, frame, declared, values, family, options)


def _build(
    recipe: Recipe, frame: Any, declared: ByName, values: ByName, family: str, options: ByName
) -> Regression:
    """Encode the frame's rows, warn of doubtful terms, and assemble the model.

    `declared` holds the columns that came with declared levels. `values` holds whichever of the
    rows' trials, exposure, offset and weights were given.
    """
    parsed = recipe.formula
    (table, factors, offset), read = parsed.fit(frame)
    plain = {x.expression.name for x in parsed.variables.values() if x.expression.is_column}
    _frames.warn_of_levels(frame, plain - declared.keys())

    own = {name: options.pop(name, default) for name, default in _OWN_OPTIONS[family].items()}
    offset = Recipe.add_offsets(offset, values, len(frame))
    if family != "multinomial":
        own["offset"] = offset
    elif offset is not None:
        raise ValueError("A multinomial model takes no offset and no group effects.")
    own |= {"trials": values["trials"]} if "trials" in values else {}
    response = _read_response(family, parsed.outcome, frame, declared, own)

    _doubts.warn_of_flags(parsed, read)
    _doubts.warn_of_groups(parsed, factors, family == "linear" and "weights" not in values)
    has_own_prior = options.get("log_prior") is not None
    has_gaps = not has_own_prior and _doubts.warn_of_empty_cells(parsed, read)
    return assemble(
        table,
        response,
        factors=factors,
        recipe=recipe,
        weights=values.get("weights"),
        intercept=parsed.has_intercept,
        has_empty_cells=has_gaps,
        **with_auto_scales(options),
    )


def _refuse_misplaced(family: str, per_row: ByName, options: ByName) -> None:
    if "trials" in per_row and family != "logistic":
        raise ValueError('Only family="logistic" takes trials.')
    if "exposure" in per_row and family not in _COUNTS:
        raise ValueError(f"Only the families {listed(_COUNTS)} take an exposure.")
    if "intercept" in options:
        raise TypeError('The formula decides the intercept. Write "y ~ 0 + x" to leave it out.')
    if "local_rows" in options:
        raise TypeError("A formula needs all the rows, to learn their levels: no local_rows.")


def _read_response(
    family: str, outcome: Outcome, frame: Any, declared: ByName, own: ByName
) -> Response:
    y = outcome.fit(frame)
    if isinstance(y, Counted):
        if family != "logistic" or own["trials"] is not None:
            raise ValueError('Successes and failures need family="logistic", and no other trials.')
        y, own = y.successes, own | {"trials": y.trials}
    if own.get("classes", ()) is None and (levels := declared_levels(y)):
        own = own | {"classes": _classes(family, y, levels, frame, declared)}
    own = own | {"dtype": default_float()} if family == "regression" else own
    response = getattr(_responses, family)(np.asarray(y), len(y), **own)
    return _responses.with_rate_units(response) if family == "poisson" else response


def _classes(family: str, y: Any, levels: list[Any], frame: Any, declared: ByName) -> Any:
    """The outcome's levels if the user put them in order, or None, as for plain text."""
    source: Any = getattr(y, "name", None)
    if source in frame and source not in declared and y.dtype == frame[source].dtype:
        return None
    if family == "ordinal":  # a level that nobody chose still has its place on the scale
        levels = _outcomes.declared_order(declared.get(source, y)) or []
        levels = [*dict.fromkeys(composed(x) for x in levels if str(x).strip())]
    return levels if len(levels) == 2 or (len(levels) > 2 and family != "logistic") else None
