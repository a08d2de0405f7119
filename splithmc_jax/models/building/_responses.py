"""Each family's outcome: checked, and put in the form that its likelihood takes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._support import checks
from ..._support.arrays import Array, PyTree, Scalar, is_traced, namespace
from ..._support.functions import as_pytree
from ...rows import _families
from .._priors import Units
from ..inputs import _outcomes
from ..joint._auxiliary import Auxiliary, Cutpoints, Dispersion, Sigma
from ..joint._scales import Spread

_CUTPOINT_LEVEL = 2.0  # the outer cutpoints of many classes lie further out than an intercept does


class Response(NamedTuple):
    family: _families.Family
    y: PyTree  # as the likelihood takes it
    observed: Array  # as it was given, with labels as their places in `classes`
    offset: Array | None  # the user's
    shift: Array | None = None  # added to the offset, so that the likelihood's terms stay small
    classes: tuple[Any, ...] | None = None
    # Makes the family's own parameter, from the rows' weights and the prior scale of the intercept.
    auxiliary: Callable[[Array, Scalar], Auxiliary] | None = None
    units: Callable[[Array], Units] | None = None  # for "auto" priors, from the weights

    @property
    def whole_offset(self) -> Array | None:
        if self.shift is None or self.offset is None:
            return self.offset if self.shift is None else self.shift
        return self.offset + self.shift


def logistic(
    y: Any, num_rows: int, *, offset: Any, trials: Any, classes: Any, local: bool = False
) -> Response:
    offset = _outcomes.read_option(offset, "offset", num_rows)
    if trials is not None:
        counts = _outcomes.read_successes(y, trials, num_rows)
        return Response(_families.Binomial(), counts, counts[0], offset)
    codes, classes = _outcomes.read_labels(y, num_rows, classes, binary=True, local=local)
    return Response(_families.Bernoulli(), codes, codes, offset, classes=classes)


def multinomial(y: Any, num_rows: int, *, classes: Any, local: bool = False) -> Response:
    codes, classes = _outcomes.read_labels(y, num_rows, classes, binary=False, local=local)
    return Response(_families.Categorical(), codes, codes, None, classes=classes)


def poisson(y: Any, num_rows: int, *, offset: Any) -> Response:
    counts = _outcomes.check_counts(_outcomes.read_numbers(y, "y", num_rows), "y")
    xp = namespace(counts)
    offset = _outcomes.read_option(offset, "offset", num_rows)
    return Response(_families.Poisson(), counts, counts, offset, -xp.log(xp.maximum(counts, 1)))


def with_rate_units(response: Response) -> Response:
    """The response with units that widen the intercept's "auto" prior to reach the log rate.

    A log rate can be far from zero.
    """

    def units(weights: Array) -> Units:
        xp = namespace(weights, response.observed, response.offset)
        exposure = np.ones(len(weights)) if response.offset is None else xp.exp(response.offset)
        rate = (weights @ response.observed + 0.5) / (weights @ exposure + 0.5)
        return Units(1.0, xp.hypot(1, xp.log(rate)))

    return response._replace(units=units)


def negative_binomial(y: Any, num_rows: int, *, offset: Any, dispersion_scale: Any) -> Response:
    response = with_rate_units(poisson(y, num_rows, offset=offset))
    if is_traced(response.y):  # `np.unique` cannot run, so each row gets its own entry
        distinct, places = response.y * 1.0, np.arange(num_rows)
    else:
        distinct, places = np.unique(response.y, return_inverse=True)
        room = max(2 ** len(distinct).bit_length(), 64)  # so that similar models share a program
        distinct = np.pad(distinct, (0, room - len(distinct)))
    mean = checks.positive("dispersion_scale", 1 if dispersion_scale is None else dispersion_scale)

    def auxiliary(weights: Array, _: Scalar) -> Auxiliary:
        xp = namespace(weights, response.y, mean)
        strength = xp.sqrt(weights @ (response.y * 1.0) ** 2) * mean**2
        return Dispersion(Spread(mean / xp.sqrt(1 + strength / 2), mean), distinct)

    family = _families.NegativeBinomial(1.0, distinct)
    return response._replace(family=family, y=places, auxiliary=auxiliary)


def linear(y: Any, num_rows: int, *, offset: Any, sigma_scale: Any) -> Response:
    y = _outcomes.read_numbers(y, "y", num_rows)
    offset = _outcomes.read_option(offset, "offset", num_rows)
    y = y * 1.0
    rest = y if offset is None else y - offset

    def units(weights: Array) -> Units:
        xp = namespace(weights, rest)
        if xp is np and (not weights.any() or np.ptp(rest[weights > 0]) == 0):
            raise ValueError("y does not vary, so there is no sigma to estimate.")
        mean = xp.average(rest, weights=weights)
        spread = xp.average((rest - mean) ** 2, weights=weights) ** 0.5
        return Units(spread, xp.hypot(spread, mean))

    def auxiliary(weights: Array, _: Scalar) -> Auxiliary:
        spread = units(weights).spread
        is_auto = sigma_scale is None or (isinstance(sigma_scale, str) and sigma_scale == "auto")
        return Sigma(spread, spread if is_auto else checks.positive("sigma_scale", sigma_scale))

    return Response(_families.Normal(1.0), None, y, offset, -y, None, auxiliary, units)


def ordinal(y: Any, num_rows: int, *, offset: Any, classes: Any) -> Response:
    codes, classes = _outcomes.read_ranks(y, num_rows, classes)

    def auxiliary(weights: Array, scale: Scalar) -> Auxiliary:
        xp = namespace(codes, weights)
        size = {"minlength" if xp is np else "length": len(classes)}
        sums = xp.cumsum(xp.bincount(codes.astype(np.int32), weights, **size) + 0.5)
        return Cutpoints(scale, xp.log(sums[:-1] / (sums[-1] - sums[:-1])))

    cutpoints = np.arange(len(classes) - 1.0)
    return Response(
        _families.Ordinal(cutpoints, np.diff(cutpoints)),
        codes,
        codes,
        _outcomes.read_option(offset, "offset", num_rows),
        classes=classes,
        auxiliary=auxiliary,
        units=lambda _: Units(1.0, _CUTPOINT_LEVEL),
    )


def regression(
    y: Any,
    num_rows: int,
    dtype: np.dtype,
    *,
    offset: Any,
    row_log_likelihood: Any,
    mean: Any,
    simulate: Any,
) -> Response:
    y = _outcomes.read_numbers(y, "y", num_rows, matrix=True)
    row = (jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct(y.shape[1:], dtype))
    family = _families.Custom(
        as_pytree(row_log_likelihood, "row_log_likelihood", row),
        None if mean is None else as_pytree(mean, "mean", ()),
        None if simulate is None else as_pytree(simulate, "simulate", ()),
    )
    return Response(family, y, y, _outcomes.read_option(offset, "offset", num_rows))
