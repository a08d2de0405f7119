"""What `sample` and `warmup` are asked to do, checked and put in one form."""

import dataclasses
import enum
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from .._support import checks
from .._support.arrays import Layout, PyTree, is_traced, on_host
from .._support.functions import Target
from ..gaussian import check_gaussian
from ..kernels._critical import check_force_dtype
from ..rows._posterior import BLOCK_SIZE, Posterior
from ..rows._rows import padded
from ..targets._coordinates import Coordinates
from ..targets._freezing import prepare, snapshots
from ..targets._problem import Problem, problem_of
from ._devices import check_mesh, place, place_rows

DEFAULT_CHAINS = 16
MAX_CHAINS = 2**22
# Measured on a CPU: bytes for each chain and parameter, and the chains that the evidence counts as.
_WARMUP_BYTES, _EVIDENCE = 420, 36
NUM_SUPERCHAINS = 8


class Stream(enum.IntEnum):
    """Each use of random numbers on the host has its own stream, so none disturbs another."""

    SEEDS = 0
    WALK = 1
    STARTS = 6
    LAYERS = 8
    FIELD = 11


class Settings(NamedTuple):
    """The options that shape the draws. A checkpoint is only resumed with the same ones."""

    num_chains: Any  # None only until it is checked
    num_warmup: int | None
    target_acceptance: float | None
    batch_size: int | None
    force_dtype: Any
    method: str | None

    def checked(self) -> "Settings":
        least = {"num_chains": 1, "num_warmup": 0, "batch_size": 1}
        given = {name: x for name, x in self._asdict().items() if x is not None}
        own = {x: checks.count(x, given[x], minimum=least[x]) for x in least if x in given}
        if (rate := self.target_acceptance) is not None:
            rate = checks.proportion("target_acceptance", rate, zero=False, one=False)
        dtype = check_force_dtype(self.force_dtype)
        name = None if dtype is None else dtype.name
        return self._replace(**own, target_acceptance=rate, force_dtype=name)


class Job(NamedTuple):
    entropy: tuple[int, ...]  # the words of the key
    coordinates: Coordinates
    model: Posterior | None
    start: np.ndarray  # (d,), in those coordinates
    starts: np.ndarray | None  # (chains, d)
    gaussian: tuple[np.ndarray, Any] | None  # the user's mean and factor, in those coordinates
    settings: Settings
    mesh: Mesh | None
    problem: Problem
    snapshot: Target  # the problem's density, as it stood when the call began
    padding: int  # the number of zero-weight rows added to the model
    # The ESS that the call asks for, beyond which draws are not needed.
    min_ess: float | None = None
    max_gradients: float = math.inf
    tuning: Any = None  # an earlier fit's tuning, to begin from

    @property
    def density(self) -> Target:
        return self.coordinates.density

    def rng(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([*self.entropy, *purpose])

    def seeds(self) -> np.ndarray:
        shape = self.settings.num_chains, 2
        return self.rng(Stream.SEEDS).integers(2**32, size=shape, dtype=np.uint32)

    def superchains(self) -> np.ndarray | None:
        """Each chain's group for nested R-hat, whose chains start at one point.

        None if the chains are few, if they divide unevenly, or if the user started them apart.
        """
        num_chains = self.settings.num_chains
        counts = [n for n in (NUM_SUPERCHAINS, 10, 5, 7, 9, 6, 4) if num_chains % n == 0]
        if num_chains < 4 * NUM_SUPERCHAINS or not counts:
            return None
        size = num_chains // counts[0]
        groups = np.arange(num_chains) // size
        is_shared = self.starts is None or (self.starts == self.starts[groups * size]).all()
        return groups if is_shared else None


def _read_starts(
    target: Target, positions: PyTree, num_chains: int | None
) -> tuple[PyTree, PyTree]:
    """The first start, and all of them."""
    positions = jax.device_get(checks.position(positions, "initial_positions"))
    found = checks.count_chains(positions)
    if num_chains not in (None, found):
        raise ValueError(f"initial_positions has {found} chains, but num_chains is {num_chains}.")
    checks.finite(positions, "initial_positions")
    first = jax.tree.map(lambda x: x[0], positions)
    return checks.start(target, first, "Each of initial_positions"), positions


def check_chains(num_chains: int, size: int) -> None:
    if num_chains > MAX_CHAINS:
        raise ValueError(f"num_chains is {num_chains:,}, over the limit of {MAX_CHAINS:,}.")
    what = f"Warming up {num_chains:,} chains of {size:,} parameters"
    num_bytes = _WARMUP_BYTES * (num_chains + _EVIDENCE) * (size + 8)
    checks.fits_in_memory(what, num_bytes, "Use fewer chains or parameters.")


def _check_size(settings: Settings, model: Posterior | None, size: int) -> None:
    check_chains(num_chains := settings.num_chains, size)
    if model is not None and (num_classes := model.basis.num_classes) > 1:
        at_once = min(num_chains, settings.batch_size or num_chains)
        entries = at_once * num_classes * min(model.rows.length, BLOCK_SIZE)
        what, advice = f"A pass over {num_classes:,} classes", "Merge some, or set batch_size."
        checks.fits_in_memory(what, entries * model.layout.dtype.itemsize, advice)


def read_job(
    key: Any,
    target: Target,
    initial_position: PyTree,
    initial_positions: PyTree,
    gaussian: Any,
    mesh: Any,
    settings: Settings,
    max_gradients: float | None = None,
) -> Job:
    if is_traced(key, target, initial_position, initial_positions, gaussian):
        raise TypeError(
            "sample and warmup run on the host. Inside jit or vmap, use adapt and run_chains."
        )
    entropy = checks.key_words(key)
    limit = math.inf if max_gradients is None else checks.positive("max_gradients", max_gradients)
    problem, settings = problem_of(target), settings.checked()
    num_chains, has_start = settings.num_chains, hasattr(target, "initial_position")
    if initial_positions is not None:
        if initial_position is not None:
            raise ValueError("Pass initial_position or initial_positions, not both.")
        position, initial_positions = _read_starts(target, initial_positions, num_chains)
        num_chains = checks.count_chains(initial_positions)
    elif gaussian is not None and initial_position is None and not has_start:
        check_gaussian(gaussian)
        position = gaussian.mean
    else:
        position = checks.start(target, initial_position)

    if settings.force_dtype is not None and problem.rows is None:
        raise ValueError(
            "force_dtype applies only to a model from shmc.models without raw entries."
        )
    settings = settings._replace(num_chains=num_chains or DEFAULT_CHAINS)

    position = jax.device_get(position)
    _check_size(settings, problem.rows, Layout.of(position).size)
    position = problem.conformed(position)
    mesh, snapshot = check_mesh(mesh, problem), snapshots(problem.density, position)
    frozen, padding = prepare(snapshot), 0
    if problem.rows is not None and mesh is None:
        rows = padded(frozen.rows)
        frozen, padding = dataclasses.replace(frozen, rows=rows), rows.length - frozen.rows.length
    spread = functools.partial(place_rows, mesh=mesh, is_local=problem.is_local)
    frozen = problem.placed(frozen, functools.partial(place, mesh=mesh), spread)
    model, coordinates = frozen if problem.rows else None, problem.coordinates(frozen, position)
    if gaussian is not None:
        check_gaussian(gaussian)
        checks.same_shapes(gaussian.mean, "The Gaussian's mean", position, "the position")
        gaussian = coordinates.from_gaussian(gaussian)
    start, starts = on_host(coordinates.to_vector(position)), None
    if initial_positions is not None:
        starts = on_host(coordinates.to_vector(initial_positions))
    given = entropy, coordinates, model, start, starts, gaussian, settings, mesh
    return Job(*given, problem=problem, snapshot=snapshot, padding=padding, max_gradients=limit)
