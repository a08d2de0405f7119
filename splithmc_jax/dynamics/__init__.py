"""Flows, and their symmetric composition (section 2 of the paper).

A flow is a pure function `flow(position, momentum, time) -> (position, momentum)`. `kick`, `drift`
and `rotation` each solve one term of a Hamiltonian exactly. `compose` and `repeat` build from them
integrators that are reversible, symplectic and of second order, and `splitting_hmc` makes a kernel.

>>> from splithmc_jax.dynamics import compose, drift, kick, repeat
>>> leapfrog = compose(kick(lambda x: -x**2 / 2), drift())
>>> position, momentum = repeat(leapfrog, 100)(1.0, 0.0, jnp.pi)
>>> print(f"{position:.3f}")
-1.000
"""

from ._flows import Flow, compose, drift, kick, repeat, rotation

__all__ = ["Flow", "compose", "drift", "kick", "repeat", "rotation"]
