"""The Gaussian split as an integrator for BlackJAX's NUTS."""

from collections.abc import Callable
from typing import Any

from .._support.arrays import Array, Layout, PyTree, Scalar, cast
from .._support.derivatives import value_and_grad
from .._support.extras import require
from ..dynamics._flows import add_scaled, rotation
from ..gaussian import Gaussian, factor_of


def blackjax_integrator(gaussian: Gaussian) -> Callable[..., Any]:
    """A BlackJAX integrator that does kick–rotate–kick around a Gaussian, at one gradient a step.

    Pass `gaussian.covariance` as the inverse mass matrix. With any other the chain is still exact,
    but its proposals are rarely accepted.

    >>> import blackjax
    >>> target = lambda x: -jnp.sum(jnp.cosh(x))
    >>> gaussian = shmc.laplace(target, jnp.zeros(3))
    >>> integrator = shmc.interop.blackjax_integrator(gaussian)
    >>> nuts = blackjax.nuts(target, 0.5, gaussian.covariance, integrator=integrator)
    >>> state, info = nuts.step(jax.random.key(0), nuts.init(jnp.ones(3)))
    """
    integrators = require("blackjax.mcmc.integrators", "blackjax", "blackjax_integrator")
    rotate = rotation(gaussian, precondition=True)
    layout = Layout.of(gaussian.mean)

    def half_kick(position: PyTree, momentum: PyTree, gradient: PyTree, time: Array) -> PyTree:
        pull = layout.unravel(factor_of(gaussian).transpose().whiten(gaussian.whiten(position)))
        return add_scaled(add_scaled(momentum, time / 2, gradient), time / 2, pull)

    def integrator(logdensity: Callable[..., Any], kinetic_energy: Any) -> Callable[..., Any]:
        def one_step(state: Any, step_size: Scalar) -> Any:
            time = cast(step_size, layout.dtype)
            momentum = half_kick(state.position, state.momentum, state.logdensity_grad, time)
            position, momentum = rotate(state.position, momentum, time)
            value, gradient = value_and_grad(logdensity, position)
            momentum = half_kick(position, momentum, gradient, time)
            return integrators.IntegratorState(position, momentum, value, gradient)

        return one_step

    return integrator
