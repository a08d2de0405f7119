"""What `sample_many` returns, and its one warning."""

import collections
import functools
import json
import numbers
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..._support import checks
from ..._support.arrays import PyTree
from ...formats._labels import decode_labels, encode_labels
from ...targets._names import Names
from .. import _saved
from .._arviz import to_arviz
from .._result import Cost, Result
from ._keys import Keys
from ._store import COSTS, FORMAT, MEAN_STATS, Store
from ._summary import ManySummary

_MOST_NAMED, _MOST_CAUSES = 8, 6
_NOT_RUN = "The run stopped before it had draws."


class ManyResult:
    """The draws of many data sets, on the host. `many[i]` is one set's `Result`.

    Sets from a `groupby` or a dict go by their keys instead: `many["store 7"]`. If those keys are
    whole numbers, a number is always taken for a key. A set's `stats` hold `lp` and `diverging` for
    each draw. To save memory there is no `energy`, and the rest are the set's means.

    Attributes:
        labels: Each set's key, or its number.
        complete: False if the run stopped before every set was done.
        warnings: The text of each `SamplingWarning`.
    """

    def __init__(self, store: Store, labels: Sequence[Any], complete: bool) -> None:
        self._store, self.labels, self.complete = store.closed(), labels, complete
        self.warnings = tuple(filter(None, [" ".join(self._troubles())]))

    @property
    def draws(self) -> PyTree:
        """All draws, with axes (set, chain, draw, …). Entries that a set lacks are NaN."""
        return self._store.draws

    @property
    def ess(self) -> np.ndarray:
        """For each set, the least bulk or tail ESS of any parameter."""
        return self._store.figures["ess"]

    @property
    def rhat(self) -> np.ndarray:
        """For each set, the highest R-hat of any parameter."""
        return self._store.figures["rhat"]

    @property
    def ok(self) -> np.ndarray:
        """Whether each set has an ESS of `min_ess`, an R-hat under 1.01, and no other fault."""
        return self._store.figures["ok"]

    def __len__(self) -> int:
        return len(self._store)

    def __iter__(self) -> Iterator[Result]:
        return map(self._result, range(len(self)))

    def __contains__(self, label: Any) -> bool:
        return self._keys.find(label) is not None

    @functools.cached_property
    def _keys(self) -> Keys:
        return Keys(self.labels)

    def __getitem__(self, key: Any) -> Result:
        if isinstance(key, numbers.Integral) and not self._keys.has_numbers:
            if not -len(self) <= int(key) < len(self):
                raise IndexError(f"There is no set {key}: there are {len(self):,} sets.")
            return self._result(int(key) % len(self))
        if (index := self._keys.find(key)) is None:
            raise KeyError(f"No set has the key {key!r}. They are {self._named(range(len(self)))}.")
        return self._result(index)

    def _result(self, index: int) -> Result:
        store = self._store
        notes = store.notes.get(index, (_NOT_RUN,))
        form, costs = store.form_of(index) or store.form, {}
        if (tuning := store.tuning(index)) is None:
            leaves = [x[index, :, :0].copy() for x in jax.tree.leaves(store.draws)]
            stats = {name: x[index, :, :0] for name, x in store.stats.items()}
        else:
            leaves, stats, figures, *_ = store.get(index)
            costs = {phase: Cost(*(float(figures[x]) for x in own)) for phase, own in COSTS.items()}
            costs = {phase: cost for phase, cost in costs.items() if not np.isnan(cost.gradients)}
        stats |= {x: np.full(stats["lp"].shape, store.figures[x][index]) for x in MEAN_STATS}
        draws = jax.tree.unflatten(jax.tree.structure(store.draws), leaves)
        return Result(draws, stats, tuning, costs, tuning is not None, notes, form.names, None, {})

    def _named(self, indexes: Sequence[int]) -> str:
        names = ", ".join(repr(self.labels[index]) for index in indexes[:_MOST_NAMED])
        return names + f" and {len(indexes) - _MOST_NAMED:,} more" * (len(indexes) > _MOST_NAMED)

    def _troubles(self) -> Iterator[str]:
        """Yield the sentences of the one warning.

        Sets whose notes differ only in their numbers and names are listed together.
        """
        store, causes = self._store, collections.defaultdict(list)
        if not self.complete:
            yield f"The result is incomplete: {len(store.notes):,} of {len(self):,} sets are done."
        if count := np.count_nonzero(~self.ok[[*store.notes]]):
            yield f"{count:,} of {len(self):,} sets {'is' if count == 1 else 'are'} not ok."
        for is_ok, index in sorted((self.ok[x], x) for x, notes in store.notes.items() if notes):
            causes[is_ok, re.sub(r"\S*[\d'[]\S*", "", store.notes[index][0])[:30]].append(index)
        for indexes in list(causes.values())[:_MOST_CAUSES]:
            several = len(indexes) > 1
            heading = f"Set{'s' * several} {self._named(indexes)}{', such as the first' * several}"
            yield f"{heading}: {store.notes[indexes[0]][0]}"
        if others := [index for group in list(causes.values())[_MOST_CAUSES:] for index in group]:
            yield f"See also the `warnings` of the sets {self._named(others)}."
        if lacking := store.lacking_labels():
            yield f"Some parameters are absent, and NaN, in the sets {self._named(lacking)}."
        for leaf in store.unaligned:
            yield (
                f"The sets have too many different levels in {leaf} to line them up, so one place "
                "in its draws means another level in each set. Each set's own result has its names."
            )

    def __repr__(self) -> str:
        count, num_chains, length = self._store.stats["lp"].shape
        text = f"{count:,} sets × {num_chains} chains × {length} draws, with {self.ok.sum():,} ok."
        if np.isfinite(self.ess).any():
            text += f" The least ESS is {np.nanmin(self.ess):.0f}."
        return "\n".join([text, *(f"Warning: {warning}" for warning in self.warnings)])

    def summary(self, prob: float = 0.9) -> ManySummary:
        """The figures of `Result.summary`, for each set and parameter. Call its `to_frame`."""
        prob = checks.proportion("prob", prob, zero=False, one=False)
        return ManySummary(self._store, self._keys.hashable, prob, repr(self))

    def to_arviz(self) -> Any:
        """All sets in the form of `Result.to_arviz`, with a dimension "set" after the draws."""
        store, sets = self._store, {"set": self._keys.hashable}
        shapes, names = store.form.shapes, store.form.names.fitting(store.form.shapes)
        dims = {
            leaf: ["set", *names.dims.get(leaf, (f"{leaf}_dim_{i}" for i in range(len(shape))))]
            for leaf, shape in shapes.items()
        }
        posterior = dict(zip(shapes, jax.tree.leaves(store.draws), strict=True))
        groups = {"posterior": posterior, "sample_stats": store.stats}
        groups = {
            k: {name: np.moveaxis(x, 0, 2) for name, x in y.items()} for k, y in groups.items()
        }
        stat_names = Names({name: ["set"] for name in store.stats}, sets)
        return to_arviz(groups, {}, Names(dims, names.coords | sets), {}, stat_names)

    def _packed(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        header, arrays = self._store.packed()
        return header | {"labels": pack_labels(self.labels), "complete": self.complete}, arrays

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all sets to one `.npz` file, which `load` opens. See `Result.save`."""
        FORMAT.write(_saved.destination(path, FORMAT), *self._packed())

    def __getstate__(self) -> dict[str, Any]:
        """The state to pickle: a saved file's contents, plus what that format would lose.

        Reusing the file's format lets later releases read the pickle.
        """
        header, arrays = self._packed()
        tunings = {index: self._store.tuning(index) for index in self._store.tunings}
        whole = {"draws": self.draws, "tunings": tunings, "labels": self.labels}
        return whole | {"header": json.dumps(header, default=str), "arrays": arrays}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(_unpacked(json.loads(state["header"]), state["arrays"], Path())))
        self._store.draws, self._store.tunings = state["draws"], state["tunings"]
        self.labels = state["labels"]


def pack_labels(labels: Sequence[Any]) -> Any:
    return len(labels) if isinstance(labels, range) else encode_labels(list(labels))


def unpack_labels(packed: Any) -> Sequence[Any]:
    return range(packed) if isinstance(packed, int) else decode_labels(packed)


def _unpacked(header: dict[str, Any], arrays: dict[str, np.ndarray], path: Path) -> ManyResult:
    store = Store.unpacked(header, arrays, path)
    with _saved.understood(FORMAT, path):
        return ManyResult(store, unpack_labels(header["labels"]), header["complete"])


def warned(many: ManyResult) -> ManyResult:
    for note in many.warnings:
        checks.warn(note)
    return many


def read(path: Path) -> ManyResult:
    return warned(_unpacked(*FORMAT.read(path), path))
