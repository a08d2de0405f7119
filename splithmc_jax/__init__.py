"""Split Hamiltonian Monte Carlo in JAX."""

from . import datasets, diagnostics, dynamics, models
from ._checks import SamplingWarning
from .approximate import find_map, laplace, variational
from .chains import run_chains
from .gaussian import Gaussian
from .kernels import (
    Kernel,
    critical_split_hmc,
    gaussian_split_hmc,
    hmc,
    nested_hmc,
    random_walk,
    splitting_hmc,
    subset_hmc,
)
from .models import split_data
from .sampling import Result, load, sample, warmup
