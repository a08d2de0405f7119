"""The Gaussian nearest to a regression's posterior, by quadrature and without sampling."""

import operator
from typing import Any

import numpy as np

from .._support import hosts
from .._support.arrays import Array, on_host
from .._support.compiled import accelerated
from .._support.factors import check_dense_fits
from .._support.functions import Target
from .._support.varying import is_tracing
from ..gaussian import Gaussian
from ..maps._bijections import Affine
from ..rows._posterior import Posterior, posterior_of
from ..rows.splits._lines import Quadratic, centre_from_working, linearize
from ..targets._freezing import freeze
from ._newton import Ascent, NewtonStep, identity_at, newton

_TOLERANCE = 0.01  # in standard deviations, and in relative precision


@accelerated
def fit_variational(model: Posterior, start: Array, most_passes: Any = 200) -> Ascent:
    """Maximise the evidence lower bound over Gaussians in the model's working coordinates."""

    def expand(gaussian: Affine, _: Any) -> tuple[Quadratic, None]:
        fit = linearize(model, centre_from_working(model, gaussian.shift, gaussian.factor))
        likelihood, prior = on_host(hosts.fetch((fit.likelihood, fit.prior)))
        mean, gradient, curvature = map(operator.add, likelihood, prior)
        return Quadratic(mean + gaussian.factor.log_determinant(), gradient, curvature), None

    def is_done(gaussian: Affine, step: NewtonStep, last: NewtonStep) -> Any:
        """Quadrature and rounding may allow no more than a step that is nearly small enough."""
        return step.size < _TOLERANCE * (1 + 9 * (step.size > last.size))

    rounding = 8 * float(np.finfo(model.layout.dtype).eps)
    return newton(
        expand, is_done, identity_at(start), rounding, most_passes=most_passes, damps=True
    )


def variational(model: Target) -> Gaussian:
    """The Gaussian that minimises KL(Gaussian ‖ posterior): the one to give `critical_split_hmc`.

    Each pass over the rows takes their expected slope and curvature by quadrature, and makes a
    damped Newton step. It runs on the host until it converges, so it does not trace.

    >>> model = shmc.models.poisson([0.0, 1.0, 2.0], [2, 5, 16])
    >>> print(shmc.variational(model).mean["coef"].round(1))
    [1.1]
    """
    posterior = posterior_of(model, "variational")
    check_dense_fits(posterior.layout.size, "`sample` fits a low-rank Gaussian instead.")
    if is_tracing():
        raise TypeError("variational does not trace. Inside jit or vmap, use find_map and laplace.")
    frozen = freeze(posterior, posterior.initial_position)
    fit = hosts.fetch(fit_variational(frozen, np.zeros(posterior.layout.size)))
    if not fit.num_steps:
        raise ValueError("The model's log density or its gradient is not finite near zero.")
    return centre_from_working(posterior, *on_host((fit.gaussian.shift, fit.gaussian.factor))).frame
