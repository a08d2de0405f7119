"""Models from NumPyro and PyMC, and an integrator for BlackJAX. Each is imported only when used."""

from ._blackjax import blackjax_integrator
from ._numpyro import from_numpyro
from ._pymc import from_pymc

__all__ = ["blackjax_integrator", "from_numpyro", "from_pymc"]
