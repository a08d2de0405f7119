"""Warn where a formula may not mean what was meant, or leaves a parameter to the prior alone."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..._support import checks
from ..inputs._factors import GroupFactor
from ._formula import Formula
from ._terms import Term

Values = Mapping[str, np.ndarray]


def warn_of_flags(formula: Formula, values: Values) -> None:
    """Warn of a True/False variable in a term whose margin the formula lacks.

    Such a flag is one column of 0 and 1 here, where R makes it a factor. The two give different
    models only if the margin, which is the term without the flag, is absent.
    """
    lists = [(formula.terms, formula.has_intercept)]
    lists += [(bar.terms, bar.has_intercept) for x in formula.groupings for bar in x.bars]
    for terms, has_intercept in lists:
        if found := _flag_without_margin(formula, terms, has_intercept, values):
            flag, term = (":".join(formula.variables[key].name for key in x) for x in found)
            checks.warn(
                f"{flag!r} is True or False, and is taken as one column of 1 and 0. So {term!r} is "
                f"zero wherever it is False. To give False a coefficient too, as R does, write "
                f"C({flag}). To keep it at zero without this warning, write I(1 * {flag})."
            )


def _flag_without_margin(
    formula: Formula, terms: Sequence[Term], has_intercept: bool, values: Values
) -> tuple[Term, Term] | None:
    variables, present = formula.variables, set(map(frozenset, [*terms, *[()] * has_intercept]))
    factors = {key for key, variable in variables.items() if variable.levels is not None}
    flagged = [(term, key) for term in terms for key in term if variables[key].is_flag]
    for term, flag in flagged:
        margin = frozenset(term) - {flag}
        if any(margin <= other and other - margin <= factors for other in present):
            continue
        others = [key for key in variables if key not in margin and margin | {key} in present]
        # Dummies that cover all the rows make the margin between them.
        if not np.all(sum(values[key][0] for key in others if variables[key].is_flag)):
            return (flag,), term
    return None


def warn_of_empty_cells(formula: Formula, values: Values) -> bool:
    """Warn of the first interaction of factors with an empty cell. Return whether there is one."""
    for term in formula.terms:
        factors = {key: levels for key in term if (levels := formula.variables[key].levels)}
        if len(factors) < 2:
            continue
        shape = [len(levels) for levels in factors.values()]
        cells = np.ravel_multi_index([values[key] for key in factors], shape)
        if (empty := np.flatnonzero(np.bincount(cells, minlength=math.prod(shape)) == 0)).size:
            places = zip(factors.items(), np.unravel_index(empty[0], shape), strict=True)
            cell = ":".join(f"{formula.variables[key].name}[{x[i]}]" for (key, x), i in places)
            more = f", nor in {len(empty) - 1:,} more" * (len(empty) > 1)
            checks.warn(
                f"The cell {cell} is empty: no row is in it{more}. So only the prior settles some "
                "coefficients of that interaction and its margins. Merge levels, leave the "
                "interaction out, or make it a group term, as in (1 | a:b)."
            )
            return True
    return False


def warn_of_groups(formula: Formula, factors: Sequence[GroupFactor], is_linear: bool) -> None:
    """Warn of group intercepts whose sd the data cannot identify.

    `is_linear` says that each row has one normal error of its own.
    """
    fixed = {
        x.expression.columns()[0]
        for key, x in formula.variables.items()
        if x.levels and (key,) in formula.terms and x.expression.is_column
    }
    with_intercept = [x for x in factors if "Intercept" in x.term_names]
    for factor in with_intercept:
        if is_linear and len(factor.levels) == len(factor.index):
            checks.warn(
                f"Each group of {factor.name!r} has one row, so the data settle only the sum of "
                "its variance and sigma's, and the prior divides it. Leave the group term out."
            )
        if factor.name in fixed:
            checks.warn(
                f"{factor.name!r} has both coefficients and group intercepts, so only the prior "
                "settles the sd of those. Keep one of the two."
            )
    for first, second in itertools.combinations(with_intercept, 2):
        if len(first.levels) == len(second.levels) == first.cells(second).max() + 1:
            checks.warn(
                f"{first.name!r} and {second.name!r} make the same groups, so the data settle "
                "only the sum of their variances, and the prior divides it. Keep one of the two."
            )
