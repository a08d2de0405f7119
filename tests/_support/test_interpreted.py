"""NumPy gives what XLA gives, or else it declines."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from splithmc_jax._support.compiled import compiled
from splithmc_jax._support.interpreted import _interpreter, flatten, for_rows, run_once
from splithmc_jax._support.interpreted._rules import RULES
from tests.support import no_compilation

DATA = np.random.default_rng(0).normal(size=(5, 4)).astype(np.float32)
INDEX, BEYOND = np.int32([[2, 0], [2, -1]]), np.int32([1, 7, 1, -9])


def elementwise(_, x):
    plain = lax.abs, lax.cos, lax.cosh, lax.exp, lax.expm1, lax.log, lax.log1p, lax.sin, lax.sinh
    more = lax.sqrt, lax.rsqrt, lax.square, lax.tan, lax.tanh, lax.atan, lax.logistic, lax.sign
    others = lax.ceil, lax.floor, lax.stop_gradient, jnp.copy
    return [function(x) for function in (*plain, *more, *others)]


def logic(_, x):
    a, b = x < x[0], x[::-1] >= 0
    flags = a & b, a | b, a ^ b, ~a, x == x[1], x != x[1], x <= 0, x > 1, jnp.isfinite(jnp.log(x))
    return flags, a.all(0), a.any(1), a.sum(), jnp.where(a, x, 1), lax.clamp(-0.5, x, 0.5)


# Each takes data, which all rows share, and a row of shape (3, 4).
COVERED = {
    "elementwise": elementwise,
    "logic": logic,
    "gamma": lambda _, x: special.gammaln(1 + x**2),
    "powers": lambda _, x: (x**3, x**-2, jnp.abs(x) ** x[0], 1 / x, jnp.minimum(x, x[0])),
    "reductions": lambda _, x: (x.max(0), x.min(), x.sum(1), special.logsumexp(x, 1)),
    "long sum": lambda _, x: (x + np.ones((70, 1, 1))).sum(),
    "running sums": lambda _, x: (x.cumsum(1), lax.cumsum(x, 0, reverse=True)),
    "products": lambda data, x: (data @ x.T, x @ x.T, data @ data[0], x[0] @ x[1]),
    "batched product": lambda data, x: jnp.einsum("ij,kj->jik", x, data) * jnp.vecdot(x, x)[0],
    "shapes": lambda _, x: (x.T.reshape(2, 6), x[1], x[:, 1::2], jnp.eye(3)[..., None] * x),
    "joining": lambda data, x: (jnp.vstack([data, x]), jnp.stack([x[0], data[0]], 1)),
    "parting": lambda _, x: (jnp.split(x, [1], 1), jnp.unstack(x, axis=1)),
    "padding": lambda _, x: lax.pad(x, x[0, 0], [(1, 0, 2), (-1, 3, 1)]),
    "indexing": lambda _, x: (x[INDEX], x[:, INDEX], x[INDEX[0], INDEX[1]]),
    "beyond": lambda _, x: [x.at[:, BEYOND].get(mode=mode) for mode in ("clip", "fill")],
    "sums by group": lambda data, x: [
        jnp.asarray(data).T.at[BEYOND].add(x[0][:, None], mode=mode) for mode in ("clip", "drop")
    ],
    "inner calls": lambda _, x: lax.optimization_barrier(
        jax.jit(lambda x: jax.nn.relu(x) + DATA[0])(x)
    ),
    "shared results": lambda data, x: (data, 2.0, x[:0]),
}
NOT_COVERED = {
    "loop": lambda _, x: lax.fori_loop(0, 3, lambda _, x: 2 * x, x),
    "rounding to whole numbers": lambda _, x: x.astype(int),
    "whole division": lambda _, x: lax.div((x > 0).sum(), -2),
    "an index from the row": lambda data, x: jnp.asarray(data)[(x > 0).astype(int)],
    "part of an axis": lambda _, x: x[INDEX, 1:3],
    "a parameter that no rule takes": lambda _, x: lax.reshape(x, (12,), (1, 0)),
    "half precision": lambda _, x: x.astype(jnp.bfloat16),
    "random numbers": lambda _, x: x + jax.random.normal(jax.random.key(0)),
    "printing": lambda _, x: jax.debug.print("{}", x),
    "a large product": lambda _, x: jnp.full((60, 60), x[0, 0]) @ np.eye(60),
    "much work": lambda _, x: jnp.exp(x * np.ones((999, 1, 1))).sum(),
}


@pytest.fixture
def any_work(monkeypatch):
    monkeypatch.setattr(_interpreter, "_MOST_FOR_A_ROW", 2**18)


def rows(count, dtype=np.float32):
    return np.random.default_rng(1).normal(size=(count, 3, 4)).astype(dtype)


def with_gradient(function):
    def total(x, data):
        leaves = jax.tree.leaves(function(data, x))
        return sum(jnp.sum(jnp.sin(jnp.nan_to_num(1.0 * leaf))) for leaf in leaves)

    return lambda data, x: (function(data, x), jax.grad(total)(x, data))


def assert_same(found, expected, tolerance=2e-4):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(x, np.asarray(y), tolerance, tolerance, strict=True)


@pytest.mark.parametrize("name", COVERED)
def test_values_and_gradients_are_those_of_xla(name, x64, any_work):
    function, points = with_gradient(COVERED[name]), rows(21, np.float64)
    with no_compilation():
        found = for_rows(compiled(function), data := DATA.astype(np.float64), points[0])(points)
    assert_same(found, jax.jit(jax.vmap(function, (None, 0)))(data, points), 1e-8)


def test_every_rule_is_tested():
    traces = [jax.make_jaxpr(with_gradient(f))(DATA, rows(1)[0]) for f in COVERED.values()]
    seen = {step.name for x in traces for step in flatten(x.jaxpr, constants=x.consts)[0]}
    of_later_jax = {"one_minus_square", "stack", "unstack"}
    assert not RULES.keys() - seen - of_later_jax


@pytest.mark.parametrize("name", COVERED)
def test_no_digit_depends_on_the_other_rows(name, any_work):
    points = rows(9000)
    function = for_rows(compiled(with_gradient(COVERED[name])), DATA, points[0])
    whole = function(points)
    for part in (slice(0, 1), slice(5, 40), slice(-3, None)):
        assert_same(function(points[part]), jax.tree.map(lambda x, p=part: x[p], whole), 0)


@pytest.mark.parametrize("name", NOT_COVERED)
def test_it_declines_what_it_does_not_cover(name):
    assert for_rows(compiled(NOT_COVERED[name]), DATA, rows(1)[0]) is None


@pytest.mark.parametrize("function", [COVERED["products"], NOT_COVERED["loop"]])
def test_a_single_call_has_the_same_result_either_way(function):
    program, expected = compiled(function), function(DATA, row := rows(1)[0])
    assert_same(run_once(program, DATA, row), expected)
    assert_same(jax.jit(lambda x: run_once(program, DATA, x))(row), expected)
