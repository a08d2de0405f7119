"""Regression models: targets that bring their own start, and that `sample` runs fastest."""

from ._regression import Regression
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
from .splits._split import random_subsets, split_data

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
