"""A folder that holds the finished sets of `sample_many`. docs/checkpoints.md gives the format."""

import os
import re
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ..formats._files import DamagedFile, Format
from ..results._saved import understood
from ..results.many import _store
from ..results.many._result import ManyResult, unpack_labels, warned
from ..results.many._store import Store
from ._folder import ADVICE, Folder

RUN = "sets.npz"
RUN_FORMAT = Format("checkpoint file", "sets_run_version", 1, ADVICE)
PART_FORMAT = _store.FORMAT._replace(
    noun="checkpoint file", version_name="sets_part_version", advice=ADVICE
)
_PATIENCE = 2.0  # seconds between files
_MOST_SETS = 512  # in one file


def _read_run(folder: Path) -> dict[str, Any]:
    header = RUN_FORMAT.read(folder / RUN)[0]
    if not {"run", "identity"} <= header.keys():
        raise RUN_FORMAT.damaged(folder / RUN, "it does not describe a run")
    return header


class _Part(NamedTuple):
    indexes: list[int]  # of the sets in `store`
    signatures: np.ndarray
    store: Any  # None if there are no such sets
    failures: dict[int, tuple[str, ...]]  # the notes of sets that have no draws


def _read_part(path: Path, run_id: str) -> _Part:
    header, arrays = PART_FORMAT.read(path)
    if header.get("run") != run_id:
        raise PART_FORMAT.damaged(path, "it belongs to another run")
    with understood(PART_FORMAT, path):
        store = Store.unpacked(header, arrays, path) if header["indexes"] else None
        failures = {index: tuple(notes) for index, notes in header["failures"]}
        return _Part(header["indexes"], arrays["signatures"], store, failures)


def _paths(folder: Path) -> dict[Path, int]:
    """Each file of sets with its number, in the order of writing."""
    matches = (re.fullmatch(r"sets-(\d+)-\d+\.npz", path.name) for path in sorted(folder.iterdir()))
    return {folder / match[0]: int(match[1]) for match in matches if match}


class SetsCheckpoint(Folder):
    """Fills a store from the folder, and then saves its sets as they finish. Every process writes.

    A set's signature holds its log density and its output at a few fixed points. A set that is
    not ok may change its signature, so that its data can be mended before resuming.
    """

    run_file = RUN

    def __init__(
        self,
        folder: str | os.PathLike[str],
        identity: dict[str, Any],
        store: Store,
        signatures: np.ndarray,
        is_shared: bool,
    ) -> None:
        self._store, self._signatures, self._saved_at = store, signatures, -np.inf
        self._waiting: list[int] = []
        super().__init__(folder, {"identity": identity}, is_shared)

    def _differences(self, identity: dict[str, Any]) -> list[str]:
        saved = _read_run(self.folder)["identity"]
        return [
            "other sets" if name == "labels" else f"{name} {saved.get(name)}, not {value}"
            for name, value in identity.items()
            if saved.get(name) != value
        ]

    def _write_run(self, header: dict[str, Any]) -> None:
        RUN_FORMAT.write(self.folder / RUN, header, {})

    def _read(self) -> None:
        header, paths = _read_run(self.folder), _paths(self.folder)
        self._run, self._number = header["run"], max(paths.values(), default=0)
        for path in paths:
            try:
                self._restore(_read_part(path, self._run), header["identity"])
            except (DamagedFile, FileNotFoundError):  # its sets are sampled again
                path.unlink(missing_ok=True)

    def _restore(self, part: _Part, identity: dict[str, Any]) -> None:
        tolerance = 1e-5 if identity["dtype"] == "float32" else 1e-10
        now = self._signatures[part.indexes]
        is_close = np.isclose(part.signatures, now, tolerance, tolerance, equal_nan=True).all(1)
        for place, index in enumerate(part.indexes):
            form, fit = self._store.form_of(index), part.store.get(place)
            if is_close[place] and form and form.shapes == part.store.form_of(place).shapes:
                self._store.put(index, fit)
            elif fit.figures["ok"]:
                label = unpack_labels(identity["labels"])[index]
                self._refuse([f"different data, target or keep for the set {label!r}"])

    def add(self, index: int) -> None:
        self._waiting.append(index)
        if time.monotonic() > self._saved_at + _PATIENCE or len(self._waiting) >= _MOST_SETS:
            self.flush()

    def flush(self) -> None:
        if not self._waiting:
            return
        store, self._number = self._store, self._number + 1
        indexes = [index for index in self._waiting if index in store.tunings]
        failures = [[i, store.notes[i]] for i in self._waiting if i not in store.tunings]
        header, arrays = store.part(indexes).packed() if indexes else ({}, {})
        header |= {"run": self._run, "indexes": indexes, "failures": failures}
        path = self.folder / f"sets-{self._number:09d}-{jax.process_index()}.npz"
        PART_FORMAT.write(path, header, arrays | {"signatures": self._signatures[indexes]})
        self._waiting, self._saved_at = [], time.monotonic()


def load_sets(folder: Path) -> ManyResult:
    header = _read_run(folder)
    parts = [_read_part(path, header["run"]) for path in _paths(folder)]
    places = {i: (part.store, place) for part in parts for place, i in enumerate(part.indexes)}
    if not places:
        raise ValueError(f"The checkpoint {folder} holds no draws yet.")
    labels, (first, _) = unpack_labels(header["identity"]["labels"]), next(iter(places.values()))
    forms = {index: source.form_of(place) for index, (source, place) in places.items()}
    store = Store(first.draws, [*map(forms.get, range(len(labels)))], *first.stats["lp"].shape[1:])
    store.notes = {index: notes for part in parts for index, notes in part.failures.items()}
    for index, (source, place) in places.items():
        store.put(index, source.get(place))
    return warned(ManyResult(store, labels, len(store.notes) == len(labels)))
