"""A call answers the question as it stands now, and compiles only what is new."""

import dataclasses
import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial

import splithmc_jax as shmc
from splithmc_jax._support import checks
from splithmc_jax._support.compiled import _programs as compiled
from splithmc_jax.targets import _internals
from splithmc_jax.targets._freezing import snapshot
from tests.support import assert_agrees, exact, logistic_data, no_compilation, repeated

WORLD = types.SimpleNamespace()


def set_world(value):
    WORLD.number, WORLD.frame = value, pd.DataFrame({"y": np.full(2, value)})
    WORLD.array = getattr(WORLD, "array", np.zeros(2))
    WORLD.array[:] = value  # in place
    WORLD.whole, WORLD.branch = int(value), value > 2


@pytest.fixture(autouse=True)
def _world():
    set_world(0.0)


def near(x, centre):
    return -jnp.sum((x - centre) ** 2) / 2


@jax.jit
def jitted(x):
    return near(x, WORLD.frame["y"].to_numpy())


def body(total, x):
    return total + near(x, WORLD.number), None


@jax.custom_vjp
def with_own_gradient(x):
    return -jnp.sum(x**2) / 2


with_own_gradient.defvjp(
    lambda x: (with_own_gradient(x), x), lambda x, by: (by * (WORLD.array - x),)
)


def piece(x):
    return -((x - WORLD.number) ** 2) / 2


inlined = jax.jit(lambda x: near(x, WORLD.number), inline=True)
elementwise = jnp.frompyfunc(piece, 1, 1)


def with_rule_on_tanh(x):
    tanh, slope = jax.custom_jvp(jnp.tanh), WORLD.number
    tanh.defjvp(lambda x, dx: (jnp.tanh(x[0]), slope * dx[0]))
    return tanh(x).sum()


def with_rules_on_tanh(x):
    tanh, slope = jax.custom_vjp(jnp.tanh), WORLD.number
    tanh.defvjp(lambda x: (jnp.tanh(x), None), lambda _, by: (slope * by,))
    return tanh(x).sum()


@dataclasses.dataclass
class Holder:
    def __call__(self, x):
        return near(x, WORLD.number)


TARGETS = {
    "a number": lambda x: near(x, WORLD.number),
    "a whole number": lambda x: near(x, WORLD.whole),
    "an array changed in place": lambda x: near(x, WORLD.array),
    "the same, under jit": jax.jit(lambda x: near(x, WORLD.array)),
    "a frame": lambda x: near(x, WORLD.frame["y"].to_numpy()),
    "a branch": lambda x: near(x - 2, 1.0) if WORLD.branch else near(x, 1.0),
    "under jit": jitted,
    "in a loop's body": lambda x: jax.lax.scan(body, 0.0, x)[0],
    "an object": Holder(),
    "a Partial": Partial(lambda share, x: near(x, share * WORLD.number), 1.0),
    "a custom gradient": with_own_gradient,
    "in piecewise": lambda x: jnp.piecewise(x, [x > 0], [piece, piece]).sum(),
    "in a ufunc": lambda x: elementwise(x).sum(),
    "under an inlined jit": lambda x: inlined(x),
    "a forward rule on a function of JAX's": with_rule_on_tanh,
    "a backward rule on one": with_rules_on_tanh,
}
gradient = compiled.compiled(lambda f, x: jax.grad(lambda x: f(x))(x))


@pytest.mark.parametrize("name", TARGETS)
def test_a_compiled_program_sees_what_has_changed(name):
    for value in (1.0, 3.0):
        set_world(value)
        frozen = snapshot(TARGETS[name], np.zeros(2, np.float32)).prepared()
        set_world(7.0)  # after the snapshot, which only a custom gradient's rule can see
        if name == "a custom gradient":
            set_world(value)
        np.testing.assert_allclose(gradient(frozen, np.zeros(2, np.float32)), value, err_msg=name)


@pytest.mark.parametrize("dtype", ["f8", "f4", "i8"])
def test_a_change_in_place_is_seen_though_jax_holds_an_old_copy(dtype):
    data, x = np.ones(2, dtype), np.zeros(2, np.float32)
    held = jax.make_jaxpr(lambda x: near(x, data))(x)
    data += 2
    assert snapshot(lambda x: near(x, data), x)(x) == -9
    assert held.consts


@pytest.mark.slow
def test_every_entry_point_sees_new_data_and_compiles_nothing_for_them():
    def check(value, target):
        set_world(value)
        assert_agrees(shmc.sample(0, target, np.zeros(2)).draws, exact(value, 1))
        np.testing.assert_allclose(shmc.find_map(target, np.zeros(2)).position, value, rtol=1e-5)
        covariance = shmc.laplace(lambda x: WORLD.number * target(x), np.zeros(2)).covariance
        np.testing.assert_allclose(np.diag(covariance), 1 / value, rtol=1e-5)
        np.testing.assert_allclose(
            shmc.warmup(0, target, np.zeros(2)).tuning.gaussian.mean, value, 1e-3
        )
        draws = shmc.run_chains(0, kernel, np.zeros((16, 2)), 1000).draws
        assert_agrees(draws[:, 100:], exact(value, 1))

    set_world(1.0)
    kernel = shmc.warmup(0, TARGETS["a frame"], np.zeros(2)).kernel  # it is kept throughout
    check(1.5, TARGETS["a frame"])
    with no_compilation():
        check(2.0, TARGETS["a frame"])
        check(0.5, lambda x: near(x, np.full(2, 0.5)))


def test_a_kernel_of_the_users_own_sees_new_data():
    def step(key, state):
        return state._replace(position=state.position + WORLD.number), None

    kernel = shmc.Kernel(shmc.random_walk(jnp.cos, 1.0).init, step)
    for value in (1.0, 3.0):
        set_world(value)
        assert shmc.run_chains(0, kernel, np.zeros(1), 2).draws[0, 1] == 2 * value


def test_a_regression_sees_its_changed_likelihood_prior_and_mean():
    model = shmc.models.regression(
        np.ones(4),
        np.zeros(4),
        lambda eta, y: near(eta, y + WORLD.number),
        mean=lambda eta: eta + WORLD.number,
        log_prior=lambda position: near(position["coef"], 6 * WORLD.number),
        intercept=False,
    )
    origin = repeated(model.initial_position, 1)
    for value in (1.0, 3.0):
        set_world(value)
        assert shmc.variational(model).mean["coef"] == pytest.approx(2 * value, abs=0.01)
        assert model.predict(origin, [1.0]) == pytest.approx(value)
        assert model.log_likelihood(origin)[0, 0] == pytest.approx(-(value**2) / 2)


def test_a_partials_data_keep_their_64_bits_for_numpy_and_can_still_be_indexed():
    times, table, x = 1.7e9 + np.arange(4.0), np.arange(4.0), np.float32(2)

    def both(times, table, x):
        return ((times - times.mean()) ** 2).sum() + table[x.astype(int)]

    assert snapshot(Partial(both, times, table), x)(x) == 5 + 2
    with pytest.warns(shmc.SamplingWarning, match="32 bits cannot tell"):
        snapshot(Partial(both, table, times), x)


def test_only_the_latest_programs_are_kept(monkeypatch):
    monkeypatch.setattr(compiled, "_programs", type(compiled._programs)())
    monkeypatch.setattr(compiled, "MAX_PROGRAMS", 3)
    double, maps = compiled.compiled(lambda x: jnp.sin(2 * x)), []
    for size in range(1, 25):
        double(np.ones(size))
        double(np.ones(1))
        maps.append(compiled._count_maps())
    assert len(compiled._programs) == 3
    assert maps[-1] - maps[7] < 16  # a program that stayed would hold at least one
    with no_compilation():
        double(np.ones(1))


def test_small_tables_of_nearby_sizes_share_their_programs():
    shmc.sample(0, shmc.models.logistic(*logistic_data(200)))
    with no_compilation():
        shmc.sample(0, shmc.models.logistic(*logistic_data(201)))


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_raw_keys_of_every_generator_are_accepted(generator):
    raw = jax.random.PRNGKey(7, impl=generator)
    np.testing.assert_array_equal(jax.random.key_data(checks.key(raw)), raw)
    with jax.default_prng_impl(generator):
        assert checks.key(raw) == jax.random.key(7)
        assert checks.key(np.array([0, 7], np.uint32)) == jax.random.key(7, impl="threefry2x32")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "broken"),
    [("forget_rounding", bool), ("authors", lambda _: ([], True)), ("authors", None)],
)
def test_a_change_in_jaxs_internals_costs_only_time(monkeypatch, name, broken):
    assert _internals.are_known()
    monkeypatch.setattr(_internals, name, broken)
    monkeypatch.setattr(_internals, "are_known", functools.cache(_internals.are_known.__wrapped__))
    with pytest.warns(shmc.SamplingWarning, match="compile afresh") as seen:
        [*map(test_a_compiled_program_sees_what_has_changed, TARGETS)]
    assert len(seen) == 1
    if broken is None:
        many = shmc.sample_many(0, lambda y: lambda x: near(x, float(y)), np.arange(20.0), 0.0)
        np.testing.assert_allclose(many.draws.mean((1, 2)), np.arange(20), atol=0.2)
