"""Compiling ahead of need, and the choice of how hard to optimise."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from splithmc_jax._support import checks
from splithmc_jax._support.compiled import compiled
from splithmc_jax._support.compiled._options import options_at
from splithmc_jax._support.compiled._work import work
from tests.support import no_compilation


@pytest.fixture
def optimising():
    was_off = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", was_off)


@pytest.mark.parametrize("level", [0, 1])
def test_a_program_that_was_compiled_ahead_is_not_compiled_again(level, optimising):
    double = compiled(lambda x: 2 * x, level)
    with jax.enable_x64(True):
        double.ahead(np.zeros(3))
        for thread in threading.enumerate():
            if thread.name == "compiler":
                thread.join()
        with no_compilation():
            assert double(np.full(3, 0.1)).tolist() == [0.2] * 3


def test_a_level_is_chosen_only_outside_all_transformations(optimising):
    double = compiled(lambda x: 2 * x, 0)
    assert options_at(0)
    assert jax.jit(lambda x: x + double(np.float32(1)))(1.0) == 3
    assert jax.jit(jax.grad(double))(1.0) == 2


def looped(function):
    return lambda x: jax.lax.fori_loop(0, 100, lambda _, x: function(x), x)


@pytest.mark.parametrize(
    ("function", "size", "is_little"),
    [
        (looped(jnp.exp), 5, True),
        (looped(jnp.exp), 5000, False),
        (jnp.exp, 10**6, False),
        (jax.lax.lgamma, 5000, False),
    ],
)
def test_work_counts_sizes_loops_and_dear_operations(function, size, is_little):
    assert (work(jax.make_jaxpr(function)(np.ones(size)).jaxpr) < 2**18) == is_little


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg"])
@pytest.mark.parametrize("seed", [0, 7, 2**31 - 1, 2**31, 2**40, -1])
def test_a_seed_has_the_words_of_its_key(seed, generator):
    with jax.default_prng_impl(generator):
        assert list(checks.key_words(seed)) == jax.random.key_data(jax.random.key(seed)).tolist()
