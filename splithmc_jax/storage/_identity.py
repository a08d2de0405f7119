"""What makes two calls of `sample` the same run, so that one may resume the other's checkpoint."""

import json
import sys
from typing import Any, NamedTuple

import jax
import numpy as np

from .._support import hosts
from .._support.derivatives import Evaluate
from ..execution._draws import Chunk, Draws
from ..execution._emitting import Output, Piece
from ..execution._job import Job
from ..formats._labels import encode_labels
from ..formats._trees import describe_tree
from ..maps._warped import flattened
from ..targets._fingerprint import digest, fingerprint_version
from ..targets._tracing import Traced
from ._rounding import are_alike, is_edited, is_same_density, longest_sum, sketches, worst_rounding

_PROBE_DISTANCES = (0.0, 0.01, 0.3, 1.0)
_TRACING_LIBRARIES = ("jax", "numpyro", "pymc", "pytensor")
_OTHER_TARGET = "a different target (log density)"
_OTHER_DENSITY = f"different data or {_OTHER_TARGET}"
_OTHER_KEEP = "a different keep"
_REVISION_SLACK = 0.1  # a revision may mend a rounding that was this coarse, and raised no warning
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


def describe_run(job: Job, evaluate: Evaluate, draws: Draws) -> dict[str, Any]:
    """The header of a checkpoint: what run it is, and what `load` needs to rebuild a result."""
    superchains = job.superchains()
    return {
        "identity": _identify(job, evaluate, draws.thin, draws.output),
        "num_draws": draws.num_draws,
        "tree": describe_tree(draws.example),
        "leaves": [(leaf.shape, leaf.dtype.name) for leaf in jax.tree.leaves(draws.example)],
        "is_raw": draws.is_raw,
        "free": [] if draws.output.keep else job.coordinates.free_leaves(draws.whole),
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
    hashed = {
        "initial position": (job.start, job.starts),
        "gaussian": job.gaussian,
        "tuning": job.tuning and flattened(job.tuning.approximation),
        "data": arrays,
        "constants": functions,
    }
    epsilon = float(np.finfo(layout.dtype).eps)
    identity = {
        "key": job.entropy,
        **job.settings._asdict(),
        "thin": thin,
        "dtype": layout.dtype.name,
        "mesh": job.mesh and dict(job.mesh.shape),
        "parameter shapes": layout.shapes,
        **{name: None if x is None else digest(x) for name, x in hashed.items()},
        "data": hosts.gather(digest(arrays), together),
        "program": [function.code for function in functions],
        "output": [[function.code for function in outputs], digest(outputs)],
        "log density": [*values.tolist(), *np.abs(gradients).sum(1).tolist()],
        "versions": library_versions(),
        "imported": job.problem.is_imported,
        "revision": job.problem.revision,
        "terms": longest_sum(target),
        "sketches": {} if together else {x: sketches(y, epsilon) for x, y in hashed.items()},
    }
    return json.loads(json.dumps(identity))


class Identities(NamedTuple):
    """A checkpoint's identity, beside that of the call that would resume it."""

    saved: dict[str, Any]
    current: dict[str, Any]

    @property
    def is_revised(self) -> bool:
        """Whether this release writes its own part of the density in another way."""
        return self.saved.get("revision", 0) != self.current["revision"]

    @property
    def is_traced_alike(self) -> bool:
        versions = self.saved.get("versions", {})
        is_same = all(versions.get(name, x) == x for name, x in self.current["versions"].items())
        return is_same and not self.is_revised and "program" in self.saved

    def _agrees(self, name: str) -> bool:
        """Whether a part is the same, or holds arrays that differ only by rounding."""
        old, new = (x.get("sketches", {}).get(name) for x in self)
        is_equal = self.saved.get(name) == self.current[name]
        return is_equal or bool(old and new and are_alike(old, new))

    def differences(self, has_draws: bool) -> list[str]:
        """What differs, as far as the identities show. `mismatches` checks the saved points."""
        saved, current = self
        skipped = {"log density", "versions", "imported", "revision", "terms", "sketches"}
        if not self.is_traced_alike:
            old, new = (x.get("sketches", {}).get("constants", []) for x in self)
            skipped |= {"program", "output"} | (set() if is_edited(old, new) else {"constants"})
            if self.is_revised or (current["imported"] and has_draws):
                skipped.add("initial position")  # the library chose it, and may choose another
        if "program" not in saved:  # format 1, whose hash of the data also depends on the tracing
            skipped.add("data")
        found = [
            _DIFFERENCES.get(name, f"{name} {saved.get(name)}, not {value}")
            for name, value in current.items()
            if name not in skipped and not self._agrees(name)
        ]
        has_same_probes = saved["initial position"] == current["initial position"]
        if not found and has_same_probes and not (self.is_revised or self._probes_agree()):
            return [_OTHER_DENSITY]
        return found

    def _probes_agree(self) -> bool:
        old, new = (np.reshape(x["log density"], (2, -1)) for x in self)
        is_comparable = np.isfinite(old) & np.isfinite(new)
        old, new = (np.where(is_comparable, x, 0) for x in (old, new))
        sizes = np.abs(old) + np.median(np.abs(old), 1, keepdims=True)  # terms may cancel at one
        share = worst_rounding(float(np.finfo(self.current["dtype"]).eps), self.current["terms"])
        return bool((np.abs(new - old) <= share * sizes).all())

    def mismatches(self, chunk: Chunk, now: np.ndarray, replayed: Piece) -> list[str]:
        """Compare the density and the output at a chunk's last points with those that it holds."""
        (outputs, stats), slack = replayed, _REVISION_SLACK * self.is_revised
        is_likely = all(
            self.saved.get(x) == self.current[x] for x in ("data", "program", "constants")
        )
        options: Any = {"num_terms": self.current["terms"], "is_likely": is_likely, "slack": slack}
        pairs = (now, chunk.logdensity), (stats["lp"], chunk.stats["lp"][:, -1])
        if not all(is_same_density(a, b, **options) for a, b in pairs):
            return [_OTHER_DENSITY]
        if [x.shape[1:] for x in outputs] != [x.shape[2:] for x in chunk.leaves]:
            return [_OTHER_KEEP]
        for output, saved in zip(outputs, chunk.leaves, strict=True):
            last = saved[:, -1].astype(complex if np.iscomplexobj(saved) else float)
            finite = np.nan_to_num(last, posinf=0, neginf=0)
            tolerance = np.finfo(now.dtype).eps ** 0.4 * np.abs(finite).max(0, initial=0)
            tolerance += slack * finite.std(0)
            if not np.isclose(output, last, rtol=0, atol=tolerance, equal_nan=True).all():
                return [_OTHER_KEEP]
        return []
