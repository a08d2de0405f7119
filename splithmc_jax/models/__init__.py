"""Regression models: targets that bring their own start, and that `sample` runs fastest."""

from ._constructors import logistic, multinomial, poisson, regression
from ._regression import Regression
from .splits._split import random_subsets, split_data

__all__ = [
    "Regression",
    "logistic",
    "multinomial",
    "poisson",
    "random_subsets",
    "regression",
    "split_data",
]
