"""The operators and functions that are built into formulas."""

import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._support import checks
from ..inputs._tables import declared_levels
from ..inputs._text import composed, explain_text, listed

MAX_BASIS = 1_000  # columns of one polynomial or spline
_SAFE = 2.0**62  # whole numbers stay whole up to here

State = dict[str, Any]  # what a function learns from the fitted rows


class Treatment(NamedTuple):
    """Compare each level with `reference`, which is the first unless it is given."""

    reference: Any = None


class Sum(NamedTuple):
    """Compare each level but `omit`, which is the last unless it is given, with the mean."""

    omit: Any = None


class Categories(NamedTuple):
    data: Any
    contrast: Treatment | Sum | None = None
    levels: Any = None


class Counted(NamedTuple):
    """An outcome that is written as successes and trials."""

    successes: Any
    trials: Any


def kind_of(values: Any) -> str:
    """NumPy's one-letter kind for the dtype of these values."""
    return (values if hasattr(values, "dtype") else np.asarray(values)).dtype.kind


def _numbers(values: Any) -> Any:
    """The values as numbers, or a TypeError. True and False become 1 and 0, so that they add up."""
    if isinstance(values, Categories) or declared_levels(values) is not None:
        labels = np.asarray(values.data if isinstance(values, Categories) else values, object)
        cause = f" It holds text {explain_text(labels)}" if isinstance(labels[0], str) else ""
        raise TypeError(f"Arithmetic needs numbers, and this is a factor.{cause}")
    if isinstance(values, str | list):
        raise TypeError(f"Arithmetic needs numbers, not {values!r}.")
    return values * 1 if kind_of(values) == "b" else values


def _arithmetic(function: Callable[..., Any], *operands: Any) -> Any:
    """Apply an operator. Integers give integers, or floats if the result would not fit one."""
    operands = tuple(map(_numbers, operands))
    if not all(kind_of(x) in "iu" for x in operands):
        return function(*(np.float64(x) if isinstance(x, float) else x for x in operands))
    floats = function(*(x * np.float64(1) for x in operands))
    is_whole = (np.abs(floats) < _SAFE).all() and (floats == np.floor(floats)).all()
    if not is_whole or (function is operator.pow and np.min(operands[1]) < 0):
        return floats
    return function(*(x.astype(np.int64) if hasattr(x, "astype") else x for x in operands))


def _compare(function: Callable[..., Any], left: Any, right: Any) -> Any:
    """Apply a comparison. A label matches in any Unicode form, and text with a number raises."""
    sides = [left, right]
    for own, other in ((0, 1), (1, 0)):
        if (levels := declared_levels(sides[own])) is None:
            continue
        if declared_levels(sides[other]) not in (None, levels):
            return function(np.asarray(left), np.asarray(right))
        if isinstance(sides[other], str):
            known = {composed(x): x for x in levels}
            sides[other] = known.get(composed(sides[other]), sides[other])
    is_text = [isinstance((declared_levels(x) or [x])[0], str) for x in sides]
    is_number = [declared_levels(x) is None and kind_of(x) in "biuf" for x in sides]
    if any(is_text) and any(is_number):
        raise TypeError("It compares text with a number.")
    return function(*sides)


def _is_in(values: Any, choices: Any) -> Any:
    matches = (_compare(operator.eq, values, x) for x in np.atleast_1d(choices).tolist())
    return functools.reduce(operator.or_, matches)


def _logic(function: Callable[..., Any], *operands: Any) -> Any:
    return function(*map(_numbers, operands))


def _interaction(left: Any, right: Any) -> Any:
    raise ValueError("A colon joins terms, and cannot stand in a call. To multiply, write *.")


_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "**": "pow", "%%": "mod", "%/%": "floordiv"}
_COMPARISONS = {"==": "eq", "!=": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"}
OPERATORS: dict[str, Callable[..., Any]] = {
    **{x: functools.partial(_arithmetic, getattr(operator, f)) for x, f in _ARITHMETIC.items()},
    **{x: functools.partial(_compare, getattr(operator, f)) for x, f in _COMPARISONS.items()},
    **dict.fromkeys(("&", "&&"), functools.partial(_logic, np.logical_and)),
    **dict.fromkeys(("|", "||"), functools.partial(_logic, np.logical_or)),
    "/": functools.partial(_logic, np.divide),
    "%in%": _is_in,
    ":": _interaction,
}
PREFIXES: dict[str, Callable[..., Any]] = {
    "-": functools.partial(_arithmetic, operator.neg),
    "+": _numbers,
    "!": functools.partial(_logic, np.logical_not),
}


def _identity(x: Any) -> Any:
    return x


def _categories(data: Any, contrast: Any = None, levels: Any = None) -> Categories:
    if isinstance(data, Categories):
        levels = data.levels if levels is None else levels
        return _categories(data.data, contrast or data.contrast, levels)
    contrast = contrast() if contrast in (Treatment, Sum) else contrast
    if not isinstance(contrast, Treatment | Sum | None):
        raise TypeError(f"A contrast is Treatment(…) or Sum(…), not {contrast!r}.")
    if np.ndim(data) != 1:
        raise ValueError("A factor is made of one column.")
    return Categories(data, contrast, levels)


def _treatment(data: Any, ref: Any = None, levels: Any = None) -> Categories:
    return _categories(data, Treatment(ref), levels)


def _sum(data: Any, omit: Any = None, levels: Any = None) -> Categories:
    return _categories(data, Sum(omit), levels)


def _binary(x: Any, success: Any = None, *, _state: State) -> Any:
    is_fitted = "success" in _state
    if not is_fitted:
        _state["success"] = min(x.unique().tolist()) if success is None else success
    flags = _compare(operator.eq, x, _state["success"])
    if not is_fitted and not flags.any():
        raise ValueError(f"No row has {success!r}. They have {listed(x.unique())}.")
    return flags * 1


def _cbind(successes: Any, failures: Any) -> Counted:
    return Counted(successes, OPERATORS["+"](successes, failures))


def _floats(x: Any) -> np.ndarray:
    return np.asarray(_numbers(x), float)


def _center(x: Any, *, _state: State) -> Any:
    from formulaic.transforms import center

    return center(_floats(x), _state=_state)


def _scale(x: Any, *, _state: State) -> Any:
    from formulaic.transforms import scale

    if not _state and np.ptp(_floats(x)) == 0:
        raise ValueError("It is constant, so it has no spread to scale by.")
    return scale(_floats(x), ddof=0, _state=_state)


def _basis_size(name: str, size: Any, num_rows: int, minimum: int = 1) -> int:
    if (size := int(checks.count(name, size, minimum=minimum))) > MAX_BASIS:
        raise ValueError(f"{name} is {size:,}, over the limit of {MAX_BASIS:,} columns.")
    checks.fits_in_memory("Its columns", 24 * size * num_rows, f"Use a smaller {name}.")
    return size


def _poly(x: Any, degree: Any = 1, raw: bool = False, *, _state: State) -> Any:
    from formulaic.transforms import poly

    degree = _basis_size("degree", degree, len(x))
    if raw:
        return np.column_stack([OPERATORS["**"](x, power + 1) for power in range(degree)])
    if not _state and len(set(_floats(x)[: 50 * degree])) <= degree >= len(np.unique(x)):
        raise ValueError("The degree must be less than the number of distinct values.")
    return np.asarray(poly(_floats(x), degree, _state=_state))


def _spline(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: bool = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
    *,
    _state: State,
) -> np.ndarray:
    """A B-spline basis, computed with SciPy.

    formulaic's differs in the last digit, which would change the hash by which a checkpoint
    recognises its data.
    """
    from scipy.interpolate import splev

    x, order = _floats(x), _basis_size("degree", degree, len(x), minimum=0) + 1
    if not _state:
        if df is None and knots is None:
            raise ValueError("It needs df or knots.")
        fixed = order - (not intercept)
        df = np.size(knots) + fixed if df is None else df
        count = _basis_size("df", df, len(x), fixed) - fixed
        shares = np.linspace(0, 1, count + 2)[1:-1]
        inner = np.percentile(x, 100 * shares) if knots is None else np.ravel(knots)
        low = x.min() if lower_bound is None else lower_bound
        high = x.max() if upper_bound is None else upper_bound
        if len(inner) != count or not low < high or (inner < low).any() or (inner > high).any():
            raise ValueError(f"It needs {count} knots between its bounds, {low:g} and {high:g}.")
        _state["knots"] = np.sort(np.r_[[low, high] * order, inner])
    units = np.eye(len(_state["knots"]) - order)[not intercept :]
    return np.array([splev(x, (_state["knots"], unit, order - 1)) for unit in units]).T


def _list(*items: Any) -> list[Any]:
    return list(items)


def _as_numeric(x: Any) -> Any:
    """The values as floats. A factor gives its labels, and not its codes as in R.

    The codes are seldom what is meant.
    """
    return np.asarray(x.data if isinstance(x, Categories) else x).astype(float)


def _sd(x: Any) -> Any:
    return np.std(_floats(x), ddof=1)


def _factor(x: Any, levels: Any = None, contrast: Any = None) -> Categories:
    """R's `factor`, whose second argument is the levels. A contrast may stand there too."""
    if isinstance(levels, Treatment | Sum | type):
        return _categories(x, levels, contrast)
    return _categories(x, contrast, levels)


def _log(x: Any, base: Any = None) -> Any:
    return _on_floats(np.log, x) / (1 if base is None else _on_floats(np.log, base))


def _round(x: Any, digits: Any = 0, *, decimals: Any = None) -> Any:
    return np.round(x, digits if decimals is None else decimals)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    return np.where(test, yes, no)


def _of_one(function: Callable[..., Any], x: Any) -> Any:
    return function(x)


def _of_all(function: Callable[..., Any], x: Any, *others: Any) -> Any:
    return function([*map(function, (x, *others))])


def _row_by_row(function: Callable[..., Any], x: Any, *others: Any) -> Any:
    return functools.reduce(function, others, x)


def check_arguments(name: str, function: Any, arguments: dict[Any, Any]) -> None:
    """Refuse arguments that a built-in function or a NumPy ufunc does not take.

    A ufunc would take an extra argument as the place for its result.
    """
    keywords = {key: x for key, x in arguments.items() if isinstance(key, str)}
    count = len(arguments) - len(keywords)
    if isinstance(function, np.ufunc) and (count != function.nin or "out" in keywords):
        raise TypeError(f"{name} takes {function.nin} argument{'s' * (function.nin > 1)}.")
    if is_own(function):
        signature = inspect.signature(function)
        taken = [x for x in signature.parameters.values() if x.name != "_state"]
        try:
            signature.replace(parameters=taken).bind(*range(count), **keywords)
        except TypeError:
            words = ("…" if x.kind == x.VAR_POSITIONAL else x.name for x in taken)
            raise TypeError(f"Here {name} takes ({', '.join(words)}).") from None


def is_own(function: Any) -> bool:
    return getattr(getattr(function, "func", function), "__module__", "") == __name__


def _on_floats(function: Callable[..., Any], x: Any) -> Any:
    return function(_numbers(x) * 1.0)


STATEFUL = (_binary, _center, _scale, _poly, _spline)
PROPORTIONS = ("p", "prop", "proportion")
# A function of the caller's cannot take the place of these.
RESERVED: dict[str, Any] = {
    **{"I": _identity, "offset": _identity, "Treatment": Treatment, "Sum": Sum},
    **{"C": _categories, "T": _treatment, "S": _sum, "B": _binary, "binary": _binary},
    **{"center": _center, "scale": _scale, "standardize": _scale, "poly": _poly, "bs": _spline},
    **dict.fromkeys(PROPORTIONS, Counted),
}
_ELEMENTARY = ("log2", "log10", "log1p", "exp", "expm1", "sqrt", "sin", "cos", "tan", "tanh")
USUAL: dict[str, Any] = {
    **{name: functools.partial(_on_floats, getattr(np, name)) for name in _ELEMENTARY},
    **{name: functools.partial(_of_one, getattr(np, name)) for name in ("mean", "median")},
    **{name: functools.partial(_of_all, getattr(np, name)) for name in ("min", "max")},
    "pmin": functools.partial(_row_by_row, np.minimum),
    "pmax": functools.partial(_row_by_row, np.maximum),
    **{"abs": np.abs, "floor": np.floor, "ceiling": np.ceil, "round": _round, "log": _log},
    **{"factor": _factor, "as.factor": _factor, "as.numeric": _as_numeric},
    **{"ifelse": _ifelse, "sd": _sd},
    **{"cbind": _cbind, "c": _list},
}
