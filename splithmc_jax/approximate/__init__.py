"""Gaussian approximations of a posterior."""

from ._laplace import laplace
from ._mode import find_map
from ._variational import variational

__all__ = ["find_map", "laplace", "variational"]
