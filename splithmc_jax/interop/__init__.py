"""Models from NumPyro, PyMC and Bambi, and an integrator for BlackJAX.

Each of those libraries is imported only when its function is called.
"""

from ._bambi import from_bambi
from ._blackjax import blackjax_integrator
from ._numpyro import from_numpyro
from ._pymc import from_pymc

__all__ = ["blackjax_integrator", "from_bambi", "from_numpyro", "from_pymc"]
