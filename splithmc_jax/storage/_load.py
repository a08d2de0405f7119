"""Open a saved result or a checkpoint, without the model that made it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..execution._draws import empty_stats
from ..formats._labels import decode_labels
from ..formats._trees import build_tree
from ..results import _saved
from ..results._health import Inspection
from ..results._result import Cost, Result, reopen
from ..results.many import _result, _store
from ..targets._names import Names
from . import _checkpoint, _sets


def load(checkpoint: str | os.PathLike[str]) -> Any:
    """Open a saved result, or the draws that a checkpoint folder holds so far.

    Returns a `Result` or, for the work of `sample_many`, a `ManyResult`.
    Loading needs no model and changes nothing, so it is safe on a live run. The run's warnings are
    raised again. Containers other than dicts, lists and tuples come back as dicts.

    Args:
        checkpoint: The path of the file or the folder.
    """
    path = Path(checkpoint).expanduser()
    if (path / _checkpoint.RUN).is_file():
        return _load_folder(path)
    if (path / _sets.RUN).is_file():
        return _sets.load_sets(path)
    if path.is_dir():
        raise FileNotFoundError(f"{path} is not a checkpoint: it has no {_checkpoint.RUN}.")
    if not path.exists():
        raise FileNotFoundError(f"{path} is not a checkpoint or a saved result: it does not exist.")
    if any(x.matches(path) for x in (_checkpoint.FORMAT, _sets.RUN_FORMAT, _sets.PART_FORMAT)):
        raise ValueError(f"{path} is one file of a checkpoint. Pass its folder, {path.parent}.")
    if _store.FORMAT.matches(path):
        return _result.read(path)
    return reopen(Result(**_saved.read(path)))


def _load_folder(folder: Path) -> Result:
    run, paths = _checkpoint.read_run(folder), _checkpoint.chunk_paths(folder)
    costs: Mapping[str, Any] = {}
    notes, tuning = [], None
    if paths or (folder / _checkpoint.WARMUP).exists():
        state, tuning = _checkpoint.read_warmup(folder, run["run"])
        notes, costs = state.warnings, state.costs

    num_chains = run["identity"]["num_chains"]
    leaves = [[np.empty((num_chains, 0, *shape), dtype)] for shape, dtype in run["leaves"]]
    stats = [empty_stats(num_chains, np.dtype(run["identity"]["dtype"]))]
    length, cost, wanted = 0, Cost(0.0, 0.0), run["num_draws"]
    for start, path in paths.items():
        if start != length:
            raise ValueError(
                f"The checkpoint file {folder / f'draws-{length:09d}.npz'} is missing. "
                "Make the same call of sample to recompute it."
            )
        chunk = _checkpoint.read_chunk(path, run["run"], start)
        for parts, leaf in zip(leaves, chunk.leaves, strict=True):
            parts.append(leaf)
        stats.append(chunk.stats)
        length += chunk.stats["lp"].shape[1]
        cost = Cost(cost.seconds + chunk.seconds, cost.gradients + chunk.gradients)
        wanted = chunk.num_wanted

    draws = build_tree(run["tree"], [np.concatenate(parts, axis=1) for parts in leaves])
    joined = {name: np.concatenate([part[name] for part in stats], axis=1) for name in stats[0]}
    if length < wanted:
        notes.append(f"The checkpoint is incomplete: it holds {length} of {wanted} draws a chain.")
    names, superchains = Names(**decode_labels(run["names"])), run["superchains"]
    if length:
        scales = tuning.scales if tuning else ()
        inspection = Inspection(draws, joined, names, free=run.get("free", ()))
        notes += inspection.warnings(scales, run["is_raw"], None)
    costs = {**costs, "sampling": cost, "checks": Cost(0.0, 0.0)}
    public = draws, joined, tuning, costs, length >= wanted, tuple(notes)
    private = names, superchains and np.array(superchains), run["observed"], "load"
    return reopen(Result(*public, *private))
