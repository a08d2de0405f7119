"""What makes two calls of `sample` the same run, so that one may resume the other's checkpoint."""

import json
import sys
from typing import Any

import jax
import numpy as np

from .._support import hosts
from .._support.derivatives import Evaluate
from ..execution._draws import Chunk, Draws
from ..execution._emitting import Output
from ..execution._job import Job
from ..formats._labels import encode_labels
from ..formats._trees import describe_tree
from ..kernels._metropolis import Metropolis
from ..maps._warped import flattened
from ..targets._fingerprint import digest, fingerprint_version
from ..targets._tracing import Traced

_PROBE_DISTANCES = (0.0, 0.01, 0.3, 1.0)
_TRACING_LIBRARIES = ("jax", "numpyro", "pymc", "pytensor")
_OTHER_TARGET = "a different target (log density)"
_OTHER_KEEP = "a different keep"
_DIFFERENCES = {
    "data": "different data",
    "program": _OTHER_TARGET,
    "constants": "different data or constants, and so a different target",
    "output": _OTHER_KEEP,
    "initial position": "different initial position",
    "gaussian": "different gaussian",
    "tuning": "different tuning",
}


def _functions(tree: Any) -> tuple[list[Traced], list[Any]]:
    """The user's functions in a tree, and its other leaves."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    functions = [x for x in nodes if isinstance(x, Traced)]
    return functions, [x for x in nodes if not isinstance(x, Traced)]


def library_versions() -> dict[str, Any]:
    """The versions of the libraries and hashing that decide what program a function traces to."""
    loaded = {name: sys.modules.get(name) for name in _TRACING_LIBRARIES}
    versions = {name: module.__version__ for name, module in loaded.items() if module}
    return versions | {"fingerprint": fingerprint_version()}


def is_same_density(now: Any, saved: Any, epsilon: Any) -> bool:
    """Whether two log densities agree to within the rounding of different hardware.

    An error this small would not change the posterior.
    """
    return np.allclose(now, saved, 32 * epsilon, 10 * epsilon**0.5, equal_nan=True)


def describe_run(job: Job, evaluate: Evaluate, draws: Draws) -> dict[str, Any]:
    """The header of a checkpoint: what run it is, and what `load` needs to rebuild a result."""
    superchains = job.superchains()
    return {
        "identity": _identify(job, evaluate, draws.thin, draws.output),
        "num_draws": draws.num_draws,
        "tree": describe_tree(draws.example),
        "leaves": [(leaf.shape, leaf.dtype.name) for leaf in jax.tree.leaves(draws.example)],
        "is_raw": draws.is_raw,
        "names": encode_labels(job.problem.names._asdict()),
        "superchains": None if superchains is None else superchains.tolist(),
        "observed": job.problem.observed,
    }


def _identify(job: Job, evaluate: Evaluate, thin: int, output: Output) -> dict[str, Any]:
    """The run's identity, as JSON values.

    The user's functions are identified by their programs, and by their values at fixed points.
    """
    layout, target = job.coordinates.layout, job.snapshot
    start = job.start if job.starts is None else job.starts[0]
    offsets = np.sin(np.arange(len(_PROBE_DISTANCES) * layout.size)).reshape(-1, layout.size)
    probes = start + offsets * np.array(_PROBE_DISTANCES)[:, None]
    values, gradients = evaluate(probes)
    functions, arrays = _functions(target)
    outputs = _functions(output)[0]
    together = hosts.are_involved(job.mesh)
    identity = {
        "key": job.entropy,
        **job.settings._asdict(),
        "thin": thin,
        "dtype": layout.dtype.name,
        "mesh": job.mesh and dict(job.mesh.shape),
        "parameter shapes": layout.shapes,
        "initial position": digest((job.start, job.starts)),
        "gaussian": job.gaussian and digest(job.gaussian),
        "tuning": job.tuning and digest(flattened(job.tuning.approximation)),
        "data": hosts.gather(digest(arrays), together),
        "program": [function.code for function in functions],
        "constants": digest(functions),
        "output": [[function.code for function in outputs], digest(outputs)],
        "log density": [*values.tolist(), *np.abs(gradients).sum(1).tolist()],
        "versions": library_versions(),
        "imported": job.problem.is_imported,
    }
    return json.loads(json.dumps(identity))


def differences(saved: dict[str, Any], current: dict[str, Any], has_draws: bool) -> list[str]:
    """The differences between two runs' identities. `mismatches` checks the saved points."""
    skipped = {"log density", "versions", "imported"}
    versions = saved.get("versions", {})
    if any(versions.get(name, version) != version for name, version in current["versions"].items()):
        skipped |= {"program", "constants", "output"}  # other versions may trace differently
    if "program" not in saved:  # format 1, whose hash of the data also depends on the tracing
        skipped |= {"program", "constants", "output", "data"}
    if "program" in skipped and current["imported"] and has_draws:
        skipped.add("initial position")  # the import chose the start, and may now choose another
    found = [
        _DIFFERENCES.get(name, f"{name} {saved.get(name)}, not {value}")
        for name, value in current.items()
        if name not in skipped and saved.get(name) != value
    ]
    tolerance = 1e-5 if current["dtype"] == "float32" else 1e-10
    old, new = np.array([saved["log density"], current["log density"]])
    is_comparable = np.isfinite(old) & np.isfinite(new)
    is_alike = np.allclose(old[is_comparable], new[is_comparable], rtol=tolerance, atol=0)
    if not (found or is_alike) and saved["initial position"] == current["initial position"]:
        found.append(f"different data or {_OTHER_TARGET}")
    return found


def mismatches(chunk: Chunk, kernel: Metropolis, draws: Draws) -> list[str]:
    """Compare the density and the output at a chunk's last points with those that it holds."""
    now, (outputs, stats) = draws.replayed(kernel, chunk.points)
    epsilon = np.finfo(now.dtype).eps
    pairs = (now, chunk.logdensity), (stats["lp"], chunk.stats["lp"][:, -1])
    if not all(is_same_density(a, b, epsilon) for a, b in pairs):
        return [f"different data or {_OTHER_TARGET}"]
    if [x.shape[1:] for x in outputs] != [x.shape[2:] for x in chunk.leaves]:
        return [_OTHER_KEEP]
    for output, saved in zip(outputs, chunk.leaves, strict=True):
        last = saved[:, -1].astype(complex if np.iscomplexobj(saved) else float)
        spread = np.abs(np.nan_to_num(last, posinf=0, neginf=0)).max(0, initial=0)
        if not np.isclose(output, last, rtol=0, atol=epsilon**0.4 * spread, equal_nan=True).all():
            return [_OTHER_KEEP]
    return []
