"""Markov kernels for one chain. Each is a flow from `dynamics` under one shared Metropolis step."""

from ._critical import critical_split_hmc
from ._gaussian_split import gaussian_split_hmc
from ._hmc import hmc
from ._metropolis import Kernel
from ._nested import nested_hmc
from ._random_walk import random_walk
from ._scale_split import scale_split_hmc
from ._splitting import splitting_hmc, subset_hmc
from ._thinned import thinned_split_hmc

__all__ = [
    "Kernel",
    "critical_split_hmc",
    "gaussian_split_hmc",
    "hmc",
    "nested_hmc",
    "random_walk",
    "scale_split_hmc",
    "splitting_hmc",
    "subset_hmc",
    "thinned_split_hmc",
]
