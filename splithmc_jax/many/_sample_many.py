"""`sample_many`: make the targets, sample them in passes, and retry the hard sets with `sample`."""

import contextlib
import json
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from .._support import checks, hosts
from .._support.arrays import PyTree, is_traced
from .._support.compiled import precise_products
from .._support.functions import Target, as_pytree
from .._support.progress import Progress
from ..diagnostics._series import LEAST_DRAWS
from ..execution._devices import memory_advice
from ..execution._job import check_chains
from ..results.many._result import ManyResult, pack_labels, warned
from ..results.many._store import Store
from ..storage._sets import SetsCheckpoint
from ..targets._internals import one_moment
from ._finishing import Finisher
from ._identity import SetMarks
from ._passes import Passes
from ._programs import Batching
from ._sharing import exchange, local_mesh, own_share
from ._verdict import Standard
from ._witnesses import checked_cohorts
from .making._cohorts import Cohort, warn_of_programs
from .making._data import read_sets
from .making._kinds import Targets

_MOST_THREADS = 16


def sample_many(
    key: Any,
    make_target: Callable[[Any], Target],
    data: Any,
    initial_position: PyTree = None,
    *,
    num_chains: int = 4,
    num_draws: int = 400,
    min_ess: float = 400,
    keep: Callable[[PyTree], PyTree] | None = None,
    batch_size: int | None = None,
    mesh: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> ManyResult:
    """Fit one model to each of many data sets. Sets that fail are named in one `SamplingWarning`.

    Each set has its own Gaussian, step and checks. Ctrl-C returns the sets that are done.

    Args:
        make_target: A function from one data set to any target that `sample` takes.
        data: A pytree of arrays with a leading axis of sets; or a list of sets, whose sizes may
            differ; or a pandas or polars `groupby`, or a dict of frames, whose keys label the sets.
        initial_position: One start for all sets. Models bring their own.
        num_draws: Draws to keep from each chain.
        min_ess: A set's chains are run for longer, and thinned, until every parameter has this
            bulk and tail ESS and an R-hat under 1.01. An ESS of up to 3/4 of a set's draws can
            be reached.
        keep: A JAX function of one draw. Only its output is stored, but all parameters are checked.
        batch_size: Sets in one call of a compiled program. By default, what suits the device.
        mesh: From `jax.make_mesh`. The sets are spread over all its devices, whatever its axes.
        checkpoint: A folder to save finished sets to. The same call resumes it.

    The other arguments are as in `sample`.

    >>> y = np.array([[0.9, 1.2, 0.9], [4.8, 5.1, 5.1]])
    >>> many = shmc.sample_many(0, lambda y: lambda mu: -jnp.sum((y - mu) ** 2) / 2, y, 0.0)
    >>> print(many.draws.shape, many.draws.mean((1, 2)).round(), many.ok)
    (2, 4, 400) [1. 5.] [ True  True]
    """
    if is_traced(key, initial_position):
        raise TypeError("sample_many runs on the host. Inside jit or vmap, use adapt.")
    if not callable(make_target):
        raise TypeError(f"make_target must be a function, not a {type(make_target).__name__}.")
    entropy = list(checks.key_words(key))
    num_chains = checks.count("num_chains", num_chains)
    num_draws = checks.count("num_draws", num_draws, minimum=LEAST_DRAWS)
    standard = Standard(
        (min_ess and checks.positive("min_ess", min_ess)) or 0, num_chains, num_draws
    )
    batch_size = batch_size if batch_size is None else checks.count("batch_size", batch_size)
    keep, devices, sets = keep and as_pytree(keep, "keep"), local_mesh(mesh), read_sets(data)
    check_chains(num_chains, 0)
    shape = len(sets.labels), num_chains, 2
    checks.fits_in_memory(
        "The draws", math.prod(shape) * num_draws, "Use fewer chains, draws or sets."
    )
    seeds = np.random.default_rng(entropy).integers(2**32, size=shape, dtype=np.uint32)
    # A CPU runs a batch on each core. An accelerator runs one while the host checks others.
    pool, archive = ThreadPoolExecutor(min(hosts.num_cores(), _MOST_THREADS)), None

    def passes_of(cohort: Cohort) -> Passes:
        check_chains(num_chains, cohort.vector.size)
        batching = Batching.of(cohort, batch_size, num_chains * num_draws, devices)
        return Passes(cohort, batching, seeds, standard, pool)

    with memory_advice("sets"), precise_products(), contextlib.ExitStack() as stack:
        stack.callback(pool.shutdown, cancel_futures=True)
        stack.enter_context(one_moment())
        bar = stack.enter_context(contextlib.closing(Progress(progress)))
        for stand_ins in (True, False):
            targets = Targets(make_target, sets, initial_position, keep, bar, stand_ins=stand_ins)
            store = Store(targets.example, targets.forms(), num_chains, num_draws)
            if found := checked_cohorts(targets, lambda x, at: passes_of(x).beginnings(at)):
                break
        warn_of_programs(found)
        cohorts = [*map(passes_of, found)]
        if checkpoint is not None:
            identity = {"key": entropy, **standard._asdict(), "labels": pack_labels(sets.labels)}
            identity["dtype"] = found[0].vector.dtype.name
            identity = json.loads(json.dumps(identity, default=str))
            marks = SetMarks(targets, cohorts)
            archive = SetsCheckpoint(checkpoint, identity, store, marks, hosts.are_involved(mesh))
            stack.callback(archive.close)
            stack.callback(archive.flush)
        share = own_share([*range(len(store))], mesh)
        own = [index for index in share if index not in store.notes]
        bar.begin("sampling", len(own), "sets")
        is_complete = False
        with contextlib.suppress(KeyboardInterrupt):
            finisher = Finisher(targets, store, standard, seeds, archive, bar)
            _sample(share, own, cohorts, finisher)
            is_complete = True
    exchange(store, own, mesh)
    is_complete = all(hosts.gather(is_complete, hosts.are_involved(mesh)))
    return warned(ManyResult(store, sets.labels, is_complete))


def _sample(share: list[int], left: list[int], cohorts: list[Passes], finisher: Finisher) -> None:
    """Sample the sets that are `left` of this host's `share`."""
    finisher.fail(left)
    for passes in cohorts:
        places, wanted = (np.flatnonzero(np.isin(passes.cohort.indexes, x)) for x in (share, left))
        for runs in passes.run(places, wanted) if len(wanted) else ():
            finisher.take(passes, runs)
    finisher.retry()
