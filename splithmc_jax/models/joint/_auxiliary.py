"""A family's own parameter: its unconstrained form, its prior, and the family at each value."""

import math
from typing import Any, ClassVar

import numpy as np

from ..._support.arrays import Array, Scalar, namespace, pytree
from ...rows._families import Family, NegativeBinomial, Normal, Ordinal
from ._scales import Spread


class Auxiliary:
    """A family's own parameter, such as sigma.

    In the methods, `raw` is a vector of unconstrained numbers, and `value` is the parameter as
    draws hold it.
    """

    name: ClassVar[str | None] = None

    def start(self) -> Array:
        return np.zeros(1)

    def centred(self, raw: Array) -> tuple["Auxiliary", Array]:
        """The same parameter in a form that is most precise near `raw`, and `raw` in that form."""
        return self, raw

    def value(self, raw: Array, intercept: Scalar = 0.0) -> Array:
        raise NotImplementedError

    def to_raw(self, value: Array) -> Array:
        raise NotImplementedError

    def log_prior(self, raw: Array) -> Scalar:
        raise NotImplementedError

    def log_constant(self) -> float:
        """The normalising constant that `log_prior` leaves out."""
        return 0.0

    def family(self, raw: Array) -> Family:
        raise NotImplementedError

    def family_at(self, value: Array) -> Family:
        raise NotImplementedError

    def describe(self) -> list[str]:
        return []


@pytree
class Known(Auxiliary):
    """The empty `Auxiliary` of a family that has no parameter of its own."""

    known: Any

    def start(self) -> Array:
        return np.zeros(0)

    def log_prior(self, raw: Array) -> Scalar:
        return 0.0

    def family(self, raw: Array) -> Family:
        return self.known

    def family_at(self, value: Array) -> Family:
        return self.known


@pytree
class Sigma(Auxiliary):
    """The sd of the errors, with an exponential prior. Its raw form is log(sigma/`unit`)."""

    unit: Scalar
    mean: Scalar
    name = "sigma"

    def centred(self, raw: Array) -> tuple[Auxiliary, Array]:
        return Sigma(self.unit * namespace(raw).exp(raw[0]), self.mean), 0 * raw

    def value(self, raw: Array, intercept: Scalar = 0.0) -> Array:
        return self.unit * namespace(self, raw).exp(raw[0])

    def log_prior(self, raw: Array) -> Scalar:
        return raw[0] - self.value(raw) / self.mean

    def log_constant(self) -> float:
        return math.log(self.unit / self.mean)

    def to_raw(self, value: Array) -> Array:
        return namespace(self, value).log(value / self.unit)[None]

    def family(self, raw: Array) -> Normal:
        return Normal(self.unit, raw[0])

    def family_at(self, value: Array) -> Family:
        return Normal(value)

    def describe(self) -> list[str]:
        return [f"sigma ~ Exponential(mean {float(self.mean):.3g})"]


@pytree
class Dispersion(Auxiliary):
    """The negative binomial's dispersion, with an exponential prior on 1/√dispersion.

    That is the relative sd of the rates, which is 0 for Poisson rows.
    """

    spread: Spread
    distinct: Array
    name = "dispersion"

    def start(self) -> Array:
        return self.spread.to_raw(np.full(1, 0.5))[0]

    def value(self, raw: Array, intercept: Scalar = 0.0) -> Array:
        return self.spread.value(raw[0]) ** -2

    def log_prior(self, raw: Array) -> Scalar:
        return self.spread.with_log_prior(raw[0])[1]

    def log_constant(self) -> float:
        return self.spread.log_constant()

    def to_raw(self, value: Array) -> Array:
        return self.spread.to_raw(value[None] ** -0.5)[0]

    def family(self, raw: Array) -> Family:
        return self.family_at(self.value(raw))

    def family_at(self, value: Array) -> Family:
        return NegativeBinomial(value, self.distinct)

    def describe(self) -> list[str]:
        return [f"1/sqrt(dispersion) ~ Exponential(mean {float(self.spread.mean):.3g})"]


@pytree
class Cutpoints(Auxiliary):
    """An ordinal model's cutpoints, whose prior is that of sorted draws from one normal.

    The raw values are the logarithms of the gaps between them. The model's intercept is minus their
    mean.
    """

    scale: Scalar
    marginal: Array  # the cutpoints that the classes' shares alone would give
    name = "cutpoints"

    def start(self) -> Array:
        return namespace(self).log(self.marginal[1:] - self.marginal[:-1])

    def value(self, raw: Array, intercept: Scalar = 0.0) -> Array:
        xp = namespace(raw)
        sums = xp.pad(xp.cumsum(xp.exp(raw)), (1, 0))
        return sums - sums.mean() - intercept

    def log_prior(self, raw: Array) -> Scalar:
        return raw.sum() - ((self.value(raw) / self.scale) ** 2).sum() / 2

    def log_constant(self) -> float:
        """The constant that `log_prior` leaves out, including that of the intercept's prior."""
        count = len(self.marginal)
        return math.lgamma(count + 1) - count * math.log(self.scale * math.sqrt(math.tau))

    def to_raw(self, value: Array) -> Array:
        return namespace(value).log(value[1:] - value[:-1])

    def family(self, raw: Array) -> Family:
        return Ordinal(self.value(raw), namespace(raw).exp(raw))

    def family_at(self, value: Array) -> Family:
        return Ordinal(value, namespace(value).diff(value))

    def describe(self) -> list[str]:
        return [f"cutpoints ~ Normal(0, {float(self.scale):.3g}), in order"]
