"""Each family's outcome: checked, and put in the form that its likelihood takes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._support import checks
from ..._support.arrays import Array, PyTree, is_traced, namespace
from ..._support.targets import as_pytree
from .. import _families
from .._priors import Units
from ..inputs import _outcomes
from ..joint import _families as _joint_families
from ..joint._auxiliary import Auxiliary, Cutpoints, Dispersion, Sigma
from ..joint._scales import Spread

_CUTPOINT_LEVEL = 2.0  # the outer cutpoints of many classes lie further out than an intercept does


class Response(NamedTuple):
    family: _families.Family
    y: PyTree  # as the likelihood takes it
    observed: Array  # as it was given, with labels as their places in `classes`
    offset: Array | None  # the user's
    shift: Array | None = None  # that the likelihood needs on top
    classes: tuple[Any, ...] | None = None
    # Makes the family's own parameter, from the rows' weights and the prior scale of the intercept.
    auxiliary: Callable[[np.ndarray, float], Auxiliary] | None = None
    units: Callable[[np.ndarray], Units] | None = None  # for "auto" priors, from the weights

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
    """A log rate can be far from zero, so that "auto" must reach it."""

    def units(weights: np.ndarray) -> Units:
        exposure = np.ones(len(weights)) if response.offset is None else np.exp(response.offset)
        rate = (weights @ response.observed + 0.5) / (weights @ exposure + 0.5)
        return Units(1.0, float(np.hypot(1, np.log(rate))))

    return response._replace(units=units)


def negative_binomial(y: Any, num_rows: int, *, offset: Any, dispersion_scale: Any) -> Response:
    response = with_rate_units(poisson(_concrete(y), num_rows, offset=_concrete(offset)))
    distinct, places = np.unique(response.y, return_inverse=True)
    room = max(2 ** len(distinct).bit_length(), 64)  # so that similar models share a program
    distinct = np.pad(distinct, (0, room - len(distinct)))
    mean = checks.positive("dispersion_scale", dispersion_scale)

    def auxiliary(weights: np.ndarray, _: float) -> Auxiliary:
        strength = np.sqrt(weights @ response.y**2) * mean**2
        return Dispersion(Spread(mean / np.sqrt(1 + strength / 2), mean), distinct)

    family = _joint_families.NegativeBinomial(1.0, distinct)
    return response._replace(family=family, y=places, auxiliary=auxiliary)


def linear(y: Any, num_rows: int, *, offset: Any, sigma_scale: Any) -> Response:
    y = _outcomes.read_numbers(_concrete(y), "y", num_rows)
    offset = _outcomes.read_option(_concrete(offset), "offset", num_rows)
    rest = y if offset is None else y - offset

    def units(weights: np.ndarray) -> Units:
        if not weights.any() or np.ptp(rest[weights > 0]) == 0:
            raise ValueError("y does not vary, so there is no sigma to estimate.")
        mean = np.average(rest, weights=weights)
        spread = np.average((rest - mean) ** 2, weights=weights) ** 0.5
        return Units(spread, np.hypot(spread, mean))

    def auxiliary(weights: np.ndarray, _: float) -> Auxiliary:
        spread = units(weights).spread
        is_auto = isinstance(sigma_scale, str) and sigma_scale == "auto"
        return Sigma(spread, spread if is_auto else checks.positive("sigma_scale", sigma_scale))

    return Response(_joint_families.Normal(1.0), None, y, offset, -y, None, auxiliary, units)


def ordinal(y: Any, num_rows: int, *, offset: Any, classes: Any) -> Response:
    codes, classes = _outcomes.read_ranks(_concrete(y), num_rows, classes)

    def auxiliary(weights: np.ndarray, scale: float) -> Auxiliary:
        sums = np.cumsum(np.bincount(codes, weights, len(classes)) + 0.5)
        return Cutpoints(scale, np.log(sums[:-1] / (sums[-1] - sums[:-1])))

    cutpoints = np.arange(len(classes) - 1.0)
    return Response(
        _joint_families.Ordinal(cutpoints, np.diff(cutpoints)),
        codes,
        codes,
        _outcomes.read_option(_concrete(offset), "offset", num_rows),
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


def _concrete(data: Any) -> Any:
    if is_traced(data):
        raise TypeError(NOT_TRACED)
    return data


NOT_TRACED = "This model is set up on the host. Build it outside jit and vmap, and pass it in."
