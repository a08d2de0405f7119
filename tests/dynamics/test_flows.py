import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import splithmc_jax as shmc
from splithmc_jax.dynamics import compose, drift, kick, repeat, rotation
from tests.support import skewed_model

pytestmark = pytest.mark.usefixtures("x64")

COVARIANCE = np.array([[1.0, 0.4], [0.4, 0.6]])
START = np.array([0.7, -0.4, 0.5, 1.1])  # position, then momentum


def fast(x):
    return -jnp.sum(jnp.cosh(x))


def slow(x):
    return -0.3 * jnp.sin(x[0] * x[1])


def target(x):
    return fast(x) + slow(x)


def gaussian():
    return shmc.Gaussian.from_covariance([0.1, -0.2], COVARIANCE)


def remainder():
    return kick(lambda x: target(x) - gaussian()(x))


def critical():
    """With every row critical, the kernel's flow follows the true energy of a whitened point."""
    model = skewed_model()
    kernel = shmc.critical_split_hmc(model, shmc.variational(model), 0.1, 1, fraction=1)
    metropolis = kernel.step.args[0]
    return metropolis.flow, np.eye(2), metropolis.density


INTEGRATORS = {  # each gives a flow, its inverse mass, and its log density
    "leapfrog": lambda: (compose(kick(target), drift()), np.eye(2), target),
    "dense leapfrog": lambda: (compose(kick(target), drift(COVARIANCE)), COVARIANCE, target),
    "drift first": lambda: (compose(drift([2, 3]), kick(target)), np.diag([2, 3]), target),
    "algorithm 1": lambda: (compose(remainder(), rotation(gaussian())), np.eye(2), target),
    "rkr": lambda: (compose(rotation(gaussian()), remainder()), np.eye(2), target),
    "preconditioned krk": lambda: (
        compose(remainder(), rotation(gaussian(), precondition=True)),
        COVARIANCE,
        target,
    ),
    "preconditioned rkr": lambda: (
        compose(rotation(gaussian(), precondition=True), remainder()),
        COVARIANCE,
        target,
    ),
    "algorithm 2": lambda: (
        compose(kick(slow), repeat(compose(kick(fast), drift()), 3)),
        np.eye(2),
        target,
    ),
    "subsets": lambda: (compose(kick(fast), drift(0.5), kick(slow), drift(0.5)), np.eye(2), target),
    "critical": critical,
}


def trajectory(flow, num_steps, time=1.0):
    return jax.jit(lambda x: jnp.concatenate(repeat(flow, num_steps)(x[:2], x[2:], time)))


@pytest.mark.parametrize("name", INTEGRATORS)
def test_every_integrator_is_reversible_symplectic_and_of_second_order(name):
    flow, inverse_mass, logdensity = INTEGRATORS[name]()
    run, flip = trajectory(flow, 5), np.array([1, 1, -1, -1])
    assert np.abs(run(START) - START).max() > 0.1
    np.testing.assert_allclose(flip * run(flip * run(START)), START, atol=1e-12)

    jacobian, omega = jax.jacfwd(run)(START), np.kron([[0, 1], [-1, 0]], np.eye(2))
    np.testing.assert_allclose(jacobian.T @ omega @ jacobian, omega, atol=1e-12)

    def energy(x):
        return x[2:] @ inverse_mass @ x[2:] / 2 - logdensity(x[:2])

    coarse, fine = (energy(trajectory(flow, n)(START)) - energy(START) for n in (40, 80))
    assert coarse / fine == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize("smallest", [0.5, 1e-14])
def test_the_gaussian_flow_is_the_matrix_exponential(smallest):
    axes = scipy.linalg.expm([[0, 0.7], [-0.7, 0]])
    precision, mean = axes @ np.diag([3.0, smallest]) @ axes.T, np.array([1.0, -2.0, 0, 0])
    matrix = np.block([[np.zeros((2, 2)), np.eye(2)], [-precision, np.zeros((2, 2))]])
    flow = rotation(shmc.Gaussian.from_precision(mean[:2], precision))
    expected = mean + scipy.linalg.expm(2.3 * matrix) @ (START - mean)
    np.testing.assert_allclose(trajectory(flow, 1, 2.3)(START), expected, atol=1e-12)


def test_one_inner_step_is_leapfrog():
    nested = compose(kick(slow), repeat(compose(kick(fast), drift()), 1))
    leapfrog = compose(kick(target), drift())
    np.testing.assert_allclose(trajectory(nested, 7)(START), trajectory(leapfrog, 7)(START), 1e-13)


def test_leapfrog_equals_blackjax():
    from blackjax.mcmc import integrators

    step = integrators.velocity_verlet(target, lambda p, position=None: p @ COVARIANCE @ p / 2)
    state = integrators.new_integrator_state(target, jnp.array(START[:2]), jnp.array(START[2:]))
    for _ in range(10):
        state = step(state, 0.1)
    ours = trajectory(compose(kick(target), drift(COVARIANCE)), 10)(START)
    np.testing.assert_allclose(ours, np.r_[state.position, state.momentum], atol=1e-13)


def test_the_gaussian_split_equals_mici():
    """Mici's Gaussian is the standard one. Its metric is our precision, in whitened coordinates."""
    import mici

    precision = np.linalg.inv(COVARIANCE)
    root, mean = np.linalg.cholesky(COVARIANCE), gaussian().mean

    def energy(z):
        return -target(mean + root @ z) - z @ z / 2

    for precondition, mass in [(True, precision), (False, np.eye(2))]:
        system = mici.systems.GaussianEuclideanMetricSystem(
            energy,
            metric=root.T @ mass @ root,
            grad_neg_log_dens=lambda z: np.array(jax.grad(energy)(z)),
        )
        whitened = np.linalg.solve(root, START[:2] - mean)
        state = mici.states.ChainState(pos=whitened, mom=root.T @ START[2:], dir=1)
        for _ in range(10):
            state = mici.integrators.LeapfrogIntegrator(system, 0.1).step(state)
        flow = compose(remainder(), rotation(gaussian(), precondition=precondition))
        theirs = np.r_[mean + root @ state.pos, np.linalg.solve(root.T, state.mom)]
        np.testing.assert_allclose(trajectory(flow, 10)(START), theirs, atol=1e-12)


def test_compose_takes_only_flows():
    with pytest.raises(TypeError, match="flows"):
        compose(target, drift())
