"""Regression models: targets that bring their own start, and that `sample` runs fastest."""

from . import _problem  # noqa: F401  (importing it registers `RegressionProblem`)
from ._regression import Regression
from ._split import random_subsets, split_data
from .building._constructors import (
    linear,
    logistic,
    multinomial,
    negative_binomial,
    ordinal,
    poisson,
    regression,
)
from .building._formula import formula

__all__ = [
    "Regression",
    "formula",
    "linear",
    "logistic",
    "multinomial",
    "negative_binomial",
    "ordinal",
    "poisson",
    "random_subsets",
    "regression",
    "split_data",
]
