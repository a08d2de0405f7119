"""What makes two calls of `sample` the same run, so that one may resume the other's checkpoint."""

import hashlib
import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .. import _hosts
from .._arrays import PyTree
from ._job import Job
from ._runner import Runner

_NUM_PROBES = 4


def _digest(tree: PyTree) -> str:
    """A hash of the arrays that this process holds."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        is_placed = isinstance(leaf, jax.Array)
        for part in [shard.data for shard in leaf.addressable_shards] if is_placed else [leaf]:
            digest.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()[:32]


def identify(
    job: Job, runner: Runner, thin: int, transforms: tuple[Callable, ...]
) -> dict[str, Any]:
    """Code cannot be hashed reliably, so functions are known by their values at fixed points."""
    layout = job.coordinates.layout
    start = job.start if job.starts is None else job.starts[0]
    offsets = np.sin(np.arange(_NUM_PROBES * layout.size)).reshape(_NUM_PROBES, -1)
    probes = start + offsets * np.array([[0.0], [0.01], [0.3], [1.0]])
    values, gradients = runner.gradients(job.density, probes)
    kept = jax.device_put(job.coordinates.to_position(probes[-2]))
    for transform in transforms:
        kept = transform(kept)
    kept = np.concatenate(
        [np.ravel(leaf).astype(float) for leaf in _hosts.fetch(jax.tree.leaves(kept))]
    )
    closed_over = jax.make_jaxpr(lambda density, x: density(x))(
        job.density, start.astype(layout.dtype)
    )
    data = _digest((job.density, closed_over.consts))
    identity = {
        "key": job.entropy,
        **job.settings._asdict(),
        "thin": thin,
        "dtype": layout.dtype.name,
        "mesh": job.mesh and dict(job.mesh.shape),
        "parameter shapes": layout.shapes,
        "data": _hosts.gather(data, _hosts.are_involved(job.mesh)),
        "initial position": _digest((job.start, job.starts)),
        "gaussian": job.gaussian and _digest(job.gaussian),
        "log density": [*values.tolist(), *np.abs(gradients).sum(1).tolist()],
        "keep": [len(kept), float(np.abs(kept) @ (2 + np.sin(np.arange(len(kept)))))],
    }
    return json.loads(json.dumps(identity))


def differences(saved: dict[str, Any], current: dict[str, Any]) -> list[str]:
    tolerance = 1e-5 if current["dtype"] == "float32" else 1e-10
    found = []
    for name, value in current.items():
        if name in ("log density", "keep"):
            if not np.allclose(saved[name], value, rtol=tolerance, atol=0, equal_nan=True):
                found.append(f"a different {'target (log density)' if name != 'keep' else name}")
        elif saved[name] != value and name in ("data", "initial position", "gaussian"):
            found.append(f"different {name}")
        elif saved[name] != value:
            found.append(f"{name} {saved[name]}, not {value}")
    return found
