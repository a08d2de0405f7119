"""A folder that holds the finished sets of `sample_many`. docs/checkpoints.md gives the format."""

import os
import re
import time
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from ..formats._files import DamagedFile, Format
from ..results._saved import understood
from ..results.many import _store
from ..results.many._result import ManyResult, unpack_labels, warned
from ..results.many._store import SetFit, Store
from ._folder import ADVICE, Folder
from ._rounding import is_same_density, worst_rounding

RUN = "sets.npz"
RUN_FORMAT = Format("checkpoint file", "sets_run_version", 2, ADVICE)
PART_FORMAT = _store.FORMAT._replace(
    noun="checkpoint file", version_name="sets_part_version", advice=ADVICE
)
_PATIENCE = 2.0  # seconds to wait between writing files
_MOST_SETS = 512  # in one file
_NUM_POINTS = 3  # chain positions in a set's signature


class Marks(Protocol):
    """Hashes and signatures that identify each set's target, all keyed by the set's index."""

    hashes: dict[int, list[str]]  # one of how the target was traced, one of its program and data
    num_terms: dict[int, int]  # in the longest sum of its log density

    def has_basis(self, index: int) -> bool:
        """Whether the set is sampled in coordinates other than its positions."""

    def has_raw_draws(self, index: int) -> bool:
        """Whether a draw's leaves, put end to end, are a flat position."""

    def signatures(self, positions: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        """The log density and the draw's absolute sum, at 3 fixed points and then `positions`."""


def _read_run(folder: Path) -> dict[str, Any]:
    header = RUN_FORMAT.read(folder / RUN)[0]
    if not {"run", "identity"} <= header.keys():
        raise RUN_FORMAT.damaged(folder / RUN, "it does not describe a run")
    return header


class _Part(NamedTuple):
    indexes: list[int]  # the indexes of the sets in `store`
    signatures: np.ndarray
    positions: Any  # this and `hashes` are None in version 1 of the format
    hashes: Any
    num_misses: int
    store: Any  # None if no set in the file has draws
    failures: dict[int, tuple[str, ...]]  # the notes of sets that have no draws


def _read_part(path: Path, run_id: str) -> _Part:
    header, arrays = PART_FORMAT.read(path)
    if header.get("run") != run_id:
        raise PART_FORMAT.damaged(path, "it belongs to another run")
    with understood(PART_FORMAT, path):
        store = Store.unpacked(header, arrays, path) if header["indexes"] else None
        failures = {index: tuple(notes) for index, notes in header["failures"]}
        marks = arrays["signatures"], arrays.get("positions"), header.get("hashes")
        return _Part(header["indexes"], *marks, header.get("num_misses", 0), store, failures)


def _texts(labels: Any) -> Any:
    """The labels as strings, for comparing: version 1 files hold only the text of some labels."""
    return [*map(_texts, labels)] if isinstance(labels, list | tuple | range) else str(labels)


def _last_draws(fit: SetFit) -> np.ndarray:
    return np.hstack([x[0, -_NUM_POINTS:].reshape(_NUM_POINTS, -1).real for x in fit.leaves])


def _paths(folder: Path) -> dict[Path, int]:
    """Each file of sets with its number, in the order of writing."""
    matches = (re.fullmatch(r"sets-(\d+)-\d+\.npz", path.name) for path in sorted(folder.iterdir()))
    return {folder / match[0]: int(match[1]) for match in matches if match}


class SetsCheckpoint(Folder):
    """The checkpoint folder of a call of `sample_many`. Every process writes to it.

    Opening it fills a store with the saved sets, and further sets are saved as they finish. A set
    that is not ok may differ from the saved one, so that its data can be mended before resuming.
    """

    run_file = RUN
    num_misses = 0  # the sets that `sample` has failed on, minus those that it has fixed

    def __init__(
        self,
        folder: str | os.PathLike[str],
        identity: dict[str, Any],
        store: Store,
        marks: Marks,
        is_shared: bool,
    ) -> None:
        self._store, self._marks, self._saved_at = store, marks, -np.inf
        self._waiting: dict[int, Any] = {}
        super().__init__(folder, {"identity": identity}, is_shared)

    def _differences(self, identity: dict[str, Any]) -> list[str]:
        saved, identity = (
            x | {"labels": _texts(unpack_labels(x["labels"]))}
            for x in (_read_run(self.folder)["identity"], identity)
        )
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
        self.num_misses = part.num_misses
        fits = {index: part.store.get(place) for place, index in enumerate(part.indexes)}
        positions = map(_last_draws, fits.values()) if part.positions is None else part.positions
        pairs = zip(fits, positions, strict=True)
        now = self._marks.signatures({i: x for i, x in pairs if self._store.form_of(i)})
        for place, (index, fit) in enumerate(fits.items()):
            if index in now and self._is_unchanged(part, place, fit, now[index]):
                self._store.put(index, fit)
            elif fit.figures["ok"]:
                label = unpack_labels(identity["labels"])[index]
                self._refuse([f"different data, target or keep for the set {label!r}"])

    def _is_unchanged(self, part: _Part, place: int, fit: SetFit, now: np.ndarray) -> bool:
        index, saved = part.indexes[place], part.signatures[place].reshape(-1, 2)
        form, (fixed, own) = self._store.form_of(index), np.split(now, [-_NUM_POINTS])
        if not form or form.shapes != part.store.form_of(place).shapes:
            return False
        num_terms, epsilon = self._marks.num_terms[index], float(np.finfo(now.dtype).eps)
        share = worst_rounding(epsilon, num_terms)
        if part.hashes is not None:
            (way, content), (old_way, old_content) = self._marks.hashes[index], part.hashes[place]
            return (
                (way != old_way or content == old_content)
                and is_same_density(own[:, 0], saved[:, 0], num_terms)
                and np.allclose(own[:, 1], saved[:, 1], share, 10 * epsilon**0.5, equal_nan=True)
            )
        # Version 1 has no hashes. Under another LAPACK, a basis moves all the fixed points but the
        # first, so only that one is compared.
        count = 1 if self._marks.has_basis(index) else len(saved)
        return np.allclose(saved[:count], fixed[:count], share, share, equal_nan=True) and (
            not self._marks.has_raw_draws(index)
            or is_same_density(own[:, 0], fit.stats["lp"][0, -_NUM_POINTS:], num_terms)
        )

    def add(self, index: int, positions: np.ndarray | None) -> None:
        """Queue a finished set for saving, with its chains' last `positions` if it has any."""
        self._waiting[index] = positions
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
        header |= {
            "hashes": [self._marks.hashes[i] for i in indexes],
            "num_misses": self.num_misses,
        }
        path = self.folder / f"sets-{self._number:09d}-{jax.process_index()}.npz"
        PART_FORMAT.write(path, header, arrays | self._signed(indexes))
        self._waiting, self._saved_at = {}, time.monotonic()

    def _signed(self, indexes: list[int]) -> dict[str, np.ndarray]:
        """The positions and signatures to save for these sets.

        A position that is shorter than the longest is padded by repeating its entries.
        """
        size = max((self._waiting[index].shape[1] for index in indexes), default=0)
        rows = (
            np.resize(self._waiting[i], (_NUM_POINTS, self._waiting[i].shape[1])) for i in indexes
        )
        positions = np.array([[np.resize(x, size) for x in own] for own in rows])
        found = self._marks.signatures(dict(zip(indexes, positions, strict=True)))
        return {
            "positions": positions,
            "signatures": np.array([found[i][-_NUM_POINTS:].ravel() for i in indexes]),
        }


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
