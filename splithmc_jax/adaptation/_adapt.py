"""`adapt`: from a key and a target to a tuned kernel."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._support import checks
from .._support.arrays import Array, PyTree, is_traced
from .._support.compiled import compiled
from .._support.functions import Target
from .._support.varying import axes_of, is_manual, scan, vary
from ..diagnostics._checks import allowed_rhat
from ..diagnostics._series import LEAST_DRAWS, Series
from ..execution._pilots import named_stats
from ..gaussian import Gaussian
from ..kernels._metropolis import Kernel, Metropolis
from ..maps._warped import Warped
from ..targets._freezing import freeze, thaw
from ..targets._problem import problem_of
from ._rules import CHECKS, STEPS
from .stages._checks import has_neck
from .stages._steps import BATCH_AIMS, Aims, retuned
from .stages._traced import Tuned, first_guess, fit_map, inspected, kernel_of, run, untuned


class Adapted(NamedTuple):
    kernel: Kernel
    positions: PyTree  # with a leading axis of chains
    gaussian: Gaussian
    step_size: Array
    num_steps: Array
    acceptance_rate: Array
    ok: Array

    @property
    def approximation(self) -> Gaussian | Warped:
        """The argument for `scale_split_hmc`: the learnt map, or else the Gaussian."""
        step: Any = self.kernel.step
        return step.args[0].frame


def adapt(
    key: Any,
    target: Target,
    initial_position: PyTree = None,
    *,
    num_chains: int = 4,
    num_warmup: int = 100,
    num_steps: int | None = None,
    learn: bool = False,
) -> Adapted:
    """A warm-up that is a pure function, for use inside `jit`, `vmap`, `scan` and `shard_map`.

    It fits a Gaussian and tunes the Gaussian split around it. It never warns, so check `ok`.
    Outside compiled code, `warmup` can do more: it also follows a funnel's neck to its end, looks
    for other modes, and splits over rows.

    Args:
        num_warmup: Transitions for each chain. Four steps of walking count as one.
        num_steps: Steps in each trajectory. By default, as many as the target needs, up to 16.
        learn: Learn a map too, for a curved ridge or a hierarchy. It takes longer to compile.

    The rest is as in `sample`.

    Returns:
        A pytree of arrays. It holds the `kernel` and the chains' `positions`, for `run_chains`,
        and the kernel's `gaussian`, `step_size` and `num_steps`. `acceptance_rate` is that of the
        last transitions. `ok` is false if the Gaussian was still changing, if the chains were stuck
        or far apart, or if the target has a funnel, a heavy tail or too much rounding. The
        attribute `approximation` is the map, for `scale_split_hmc`.

    >>> def fit(key, centre):
    ...     first, second = jax.random.split(key)
    ...     tuned = shmc.adapt(first, lambda x: -jnp.cosh(x - centre), 0.0)
    ...     return shmc.run_chains(second, tuned.kernel, tuned.positions, 500).draws.mean()
    >>> print(jax.vmap(fit)(jax.random.split(jax.random.key(0), 3), jnp.arange(1.0, 4.0)).round())
    [1. 2. 3.]
    """
    num_chains = checks.fixed_count("num_chains", num_chains)
    num_warmup = checks.fixed_count("num_warmup", num_warmup, minimum=4)
    aims = BATCH_AIMS
    if num_steps is not None:
        count = checks.steps("num_steps", num_steps)
        aims = aims._replace(least_steps=count, most_steps=count)
    seeds = jax.random.bits(checks.key(key), (num_chains, 2), np.uint32)
    problem = problem_of(target)
    position = problem.conformed(checks.start(target, initial_position))
    if is_manual():
        value = jax.eval_shape(lambda: freeze(problem.density, position)(position))
        position, seeds = vary((position, seeds), axes_of(position, seeds, value))
    coordinates = problem.coordinates(freeze(problem.density, position), position)
    start, widths = first_guess(problem, coordinates, position)

    given = coordinates.density, vary(start, axes_of(seeds)), widths, seeds, aims
    tuned, kernel, acceptance, ok = _adapt(*given, num_warmup=num_warmup, learns=bool(learn))
    ok &= problem.rounding < CHECKS.rounding
    kernel = dataclasses.replace(kernel, frame=tuned.map.frame(coordinates))
    # Under a trace, the target's own function may hold tracers that must not escape.
    if not is_traced(kernel):
        kernel = thaw(kernel, problem.density)
    positions = jax.device_put(coordinates.to_position(tuned.map.vectors(tuned.points)))
    tuning = tuned.map.outline(coordinates), kernel.step_size, kernel.num_steps
    return Adapted(kernel.unchecked(), positions, *tuning, acceptance, ok)


@compiled
def _adapt(
    density: Target,
    start: Array,
    widths: Array | None,
    seeds: Array,
    aims: Aims,
    *,
    num_warmup: int,
    learns: bool,
) -> tuple[Tuned, Metropolis, Array, Array]:
    """Fit the map and tune the step. Return the state, the kernel, its acceptance rate and `ok`.

    Without `learns`, about two fifths of `num_warmup` go on walking. Three pilots take a fifth
    each.
    """
    length, tuned = max(num_warmup // 5, LEAST_DRAWS), untuned(start, widths, len(seeds))
    tuned = fit_map(density, seeds[0], tuned, length, learns=learns)

    def pilot(tuned: Tuned, _: Array) -> tuple[Tuned, tuple[Array, dict[str, Array]]]:
        kernel = kernel_of(density, tuned, aims)
        tuned, block = run(kernel, seeds, tuned, np.int32(length), np.int32(1), capacity=length)
        stats = named_stats(block.stats)
        search = retuned(tuned.search, aims, stats["acceptance_rate"].mean())
        return tuned._replace(search=search), (block.points, stats)

    tuned, pilots = scan(pilot, tuned, jnp.arange(3))
    draws, stats = jax.tree.map(lambda x: x[-1], pilots)
    acceptance = jnp.where(jnp.isfinite(tuned.level), stats["acceptance_rate"].mean(), np.nan)
    kernel, findings = kernel_of(density, tuned, aims), inspected(density, tuned)
    # Under `vmap` all chains wait for one that refines its step, so only a hard target does.
    is_hard = learns | (kernel.step_size < STEPS.short)
    kernel = dataclasses.replace(kernel, max_refinements=jnp.int32(STEPS.few_levels) * is_hard)
    ok = tuned.is_settled & (acceptance > STEPS.ruined) & (findings.heavy < 0) & ~findings.is_coarse
    ok &= Series(draws.T).rhat().max() < allowed_rhat(length, CHECKS.tolerable_time)
    assert kernel.density is not None
    return tuned, kernel, acceptance, ok & ~has_neck(kernel.density, tuned.points, stats["lp"])
