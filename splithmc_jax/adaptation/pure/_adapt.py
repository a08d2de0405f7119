"""`adapt`: from a key and a target to a tuned kernel."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._support import checks
from ..._support.arrays import Array, PyTree, is_traced
from ..._support.compiled import compiled
from ..._support.functions import Target
from ..._support.varying import axes_of, is_manual, vary, while_loop
from ...execution._programs import in_step
from ...gaussian import Gaussian, factor_of
from ...kernels._metropolis import Kernel, Metropolis
from ...targets._freezing import freeze, thaw
from ...targets._problem import problem_of
from .._probes import MAX_ROUNDING
from .._state import FEW_LEVELS, MAX_STEPS
from ._checks import has_neck, inspect, is_sound
from ._stages import ACCEPTANCE, ROUND, Aims, Standing, begin, first_guess, kernel_of, learn, run

_LEAST_ACCEPTANCE = 0.5
_MAX_DISAGREEMENT = 2.0  # so short a round gives chains that agree an R-hat of up to about 1.7
_SHORT_STEP = 0.5  # a target that needs a shorter one is far from Gaussian


class Adapted(NamedTuple):
    kernel: Kernel
    positions: PyTree  # with a leading axis of chains
    gaussian: Gaussian
    step_size: Array
    num_steps: Array
    acceptance_rate: Array
    ok: Array


def adapt(
    key: Any,
    target: Target,
    initial_position: PyTree = None,
    *,
    num_chains: int = 4,
    num_warmup: int = 100,
    num_steps: int | None = None,
) -> Adapted:
    """A warm-up that is a pure function, for use inside `jit`, `vmap`, `scan` and `shard_map`.

    It fits a Gaussian and tunes the Gaussian split around it. It never warns, so check `ok`.
    Outside compiled code, `warmup` can do more: it also undoes funnels and splits over rows.

    Args:
        num_warmup: Transitions for each chain. The Gaussian is refitted after about every 20.
        num_steps: Steps in each trajectory. By default, as many as the target needs, up to 16.

    The rest is as in `sample`.

    Returns:
        A pytree of arrays. It holds the `kernel` and the chains' `positions`, for `run_chains`,
        and the kernel's `gaussian`, `step_size` and `num_steps`. `acceptance_rate` is that of the
        last round. `ok` is false if the Gaussian was still changing, if the chains were stuck or
        far apart, or if the target has a funnel, a heavy tail or too much rounding.

    >>> def fit(key, centre):
    ...     first, second = jax.random.split(key)
    ...     tuned = shmc.adapt(first, lambda x: -jnp.cosh(x - centre), 0.0)
    ...     return shmc.run_chains(second, tuned.kernel, tuned.positions, 500).draws.mean()
    >>> print(jax.vmap(fit)(jax.random.split(jax.random.key(0), 3), jnp.arange(1.0, 4.0)).round())
    [1. 2. 3.]
    """
    num_chains = checks.fixed_count("num_chains", num_chains)
    num_warmup = checks.fixed_count("num_warmup", num_warmup, minimum=4)
    steps = (1, MAX_STEPS) if num_steps is None else (checks.steps("num_steps", num_steps),) * 2
    aims = Aims(ACCEPTANCE, *steps)
    seeds = jax.random.bits(checks.key(key), (num_chains, 2), np.uint32)
    problem = problem_of(target)
    position = problem.conformed(checks.start(target, initial_position))
    if is_manual():
        value = jax.eval_shape(lambda: freeze(problem.density, position)(position))
        position, seeds = vary((position, seeds), axes_of(position, seeds, value))
    coordinates = problem.coordinates(freeze(problem.density, position), position)
    start, widths = first_guess(problem, coordinates, position)

    rounds = max(round(num_warmup / ROUND), 1)
    given = coordinates.density, vary(start, axes_of(seeds)), widths, seeds, aims
    standing, kernel, ok = _adapt(*given, num_rounds=rounds, length=num_warmup // rounds)
    ok &= problem.rounding < MAX_ROUNDING
    fit = standing.gaussian
    gaussian = coordinates.to_gaussian(fit.mean, factor_of(fit))
    kernel = dataclasses.replace(kernel, frame=gaussian)
    if not is_traced(kernel):  # else the target's own function may hold values that cannot leave
        kernel = thaw(kernel, problem.density)
    positions = coordinates.to_position(fit.color(standing.points))
    tuning = kernel.step_size, kernel.num_steps, standing.acceptance
    return Adapted(kernel.unchecked(), jax.device_put(positions), gaussian, *tuning, ok)


@compiled
def _adapt(
    density: Target,
    start: Array,
    widths: Array | None,
    seeds: Array,
    aims: Aims,
    *,
    num_rounds: int,
    length: int,
) -> tuple[Standing, Metropolis, Array]:
    def one_round(carry: tuple[Any, Standing]) -> tuple[Any, Standing]:
        number, standing = carry
        kernel = kernel_of(density, standing, aims, standing.trust > 0)
        runner = functools.partial(in_step, capacity=length)
        standing, *found = run(runner, kernel, seeds, standing, np.int32(length), np.int32(1))
        return number + 1, learn(density, standing, aims, *found)

    first = 0, begin(density, start, widths, seeds)
    _, standing = while_loop(lambda carry: carry[0] < num_rounds, one_round, first)
    kernel = kernel_of(density, standing, aims)
    # Under `vmap` all chains wait for one that refines its step, so only a hard target does.
    is_hard = (jnp.isnan(standing.peak) & (widths is None)) | (kernel.step_size < _SHORT_STEP)
    kernel = dataclasses.replace(kernel, max_refinements=jnp.int32(FEW_LEVELS) * is_hard)
    ok = (standing.trust > 0) & (standing.acceptance > _LEAST_ACCEPTANCE)
    ok &= standing.disagreement < _MAX_DISAGREEMENT
    return standing, kernel, ok & ~has_neck(standing) & is_sound(inspect(density, standing))
