"""Runs for tests that need a process of their own: `python -m tests.runs NAME ARGS...`."""

import os
import signal
import stat
import sys

import jax
import jax.numpy as jnp
import numpy as np

import splithmc_jax as shmc
from splithmc_jax.execution import _runner
from splithmc_jax.execution._draws import Draws
from splithmc_jax.formats import _files
from splithmc_jax.storage import _sets
from tests.many import counts
from tests.support import logistic_data


def skewed(x):
    return jnp.sum(2 * x["a"] - jnp.exp(x["a"])) - (x["b"][0] - x["a"][0]) ** 2


def arguments(kind):
    if kind == "regression":
        return (shmc.models.logistic(*logistic_data(60)),)
    return skewed, {"a": np.zeros(2), "b": (0.0,)}


def die_at(moment):
    """Send this process SIGKILL at the given count of chunks and half-written files."""
    events = iter(range(moment))
    chunk, fsync = _runner.Runner.run, os.fsync

    def tick(before=lambda: None):
        if next(events, None) is None:
            before()
            os.kill(os.getpid(), signal.SIGKILL)

    def dying_chunk(*args):
        tick()
        return chunk(*args)

    def dying_fsync(descriptor):
        if stat.S_ISREG(os.fstat(descriptor).st_mode):  # folders are synced too
            tick(lambda: os.ftruncate(descriptor, os.fstat(descriptor).st_size // 2))
        fsync(descriptor)

    _runner.Runner.run, _files.os.fsync = dying_chunk, dying_fsync
    _runner._MOST_DRAWS = 64


def killed(kind, folder, moment):
    die_at(int(moment))
    shmc.sample(0, *arguments(kind), checkpoint=folder)


def rare_events():
    """Of the size of the paper's StatLog, with correlated columns and a tenth of events."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4435, 36)) / 2 + rng.normal(size=(4435, 1))
    return X, rng.logistic(size=4435) < X[:, :3].sum(1) * 1.5 - 6


def host(index, port, folder, moment):
    """One of two processes, each with its own uneven share of the rows."""
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(f"127.0.0.1:{port}", 2, int(index), heartbeat_timeout_seconds=20)
    X, y = rare_events()
    rows = slice(2000) if index == "0" else slice(2000, None)

    def call(function, *args, **options):
        """The two processes reach the library by different call stacks."""
        if index == "0":
            return function(*args, **options)
        return next(function(*args, **options) for _ in range(1))

    model = call(shmc.models.logistic, X[rows], y[rows], local_rows=True)
    if int(moment):  # counted from the first draw, however long warm-up is
        fill = Draws.fill
        Draws.fill = lambda *args: die_at(int(moment)) or fill(*args)
    _runner._MOST_DRAWS = 64
    mesh = jax.make_mesh((2, 2), ("rows", "chains"))
    result = call(shmc.sample, 0, model, mesh=mesh, checkpoint=f"{folder}/run")
    np.savez(f"{folder}/draws-{index}.npz", **result.draws)


def killed_many(folder):
    """It dies halfway through writing its third file of sets."""
    _sets._MOST_SETS = 8
    die_at(3)
    counts.fit(checkpoint=folder)


def host_of_sets(index, port, folder):
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(f"127.0.0.1:{port}", 2, int(index))
    mesh = jax.make_mesh((4,), ("sets",))
    many = counts.fit(counts.with_bad_sets(), mesh=mesh, checkpoint=f"{folder}/run")
    many.save(f"{folder}/{index}.npz")


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
