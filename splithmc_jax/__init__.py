"""Split Hamiltonian Monte Carlo in JAX: fast, exact sampling of regressions and hierarchies."""

from . import _pickles, datasets, diagnostics, dynamics, interop, models, plots
from ._support.checks import SamplingWarning
from .adaptation._adapt import adapt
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
    scale_split_hmc,
    splitting_hmc,
    subset_hmc,
    thinned_split_hmc,
)
from .many._sample_many import sample_many
from .models import random_subsets, split_data
from .results._comparison import compare
from .results.many._result import ManyResult
from .sampling import Result, load, sample, warmup
from .targets._bounded import bounded

__version__ = "0.4.0"

_pickles.register(__name__)

__all__ = [
    "Gaussian",
    "Kernel",
    "ManyResult",
    "Result",
    "SamplingWarning",
    "adapt",
    "bounded",
    "compare",
    "critical_split_hmc",
    "datasets",
    "diagnostics",
    "dynamics",
    "find_map",
    "gaussian_split_hmc",
    "hmc",
    "interop",
    "laplace",
    "load",
    "models",
    "nested_hmc",
    "plots",
    "random_subsets",
    "random_walk",
    "run_chains",
    "sample",
    "sample_many",
    "scale_split_hmc",
    "split_data",
    "splitting_hmc",
    "subset_hmc",
    "thinned_split_hmc",
    "variational",
    "warmup",
]
