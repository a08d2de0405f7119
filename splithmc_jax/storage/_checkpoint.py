"""The checkpoint folder of a `sample` run. docs/checkpoints.md gives the format."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..adaptation._state import Status, Tuning
from ..execution._draws import Chunk, Draws
from ..formats._files import DamagedFile, Format
from ..formats._maps import pack_tuning, unpack_tuning
from ..kernels._metropolis import Metropolis
from ._folder import ADVICE, Folder
from ._identity import Identities
from ._packing import pack_status, unpack_status

FORMAT = Format("checkpoint file", "format_version", 5, ADVICE)
RUN, WARMUP = "run.npz", "warmup.npz"


def chunk_paths(folder: Path) -> dict[int, Path]:
    """The path of each file of draws, keyed by the index of its first draw."""
    matches = (re.fullmatch(r"draws-(\d+)\.npz", path.name) for path in folder.iterdir())
    return dict(sorted((int(match[1]), folder / match[0]) for match in matches if match))


def read_run(folder: Path) -> dict[str, Any]:
    """The header, with the observed data under "observed"."""
    header, arrays = FORMAT.read(folder / RUN)
    if "identity" not in header:
        raise FORMAT.damaged(folder / RUN, "it does not describe a run")
    names = enumerate(header.get("observed", ()))
    return header | {"observed": {name: arrays[f"observed.{index}"] for index, name in names}}


def read_warmup(folder: Path, run_id: str) -> tuple[Status, Tuning | None]:
    header, arrays = FORMAT.read(folder / WARMUP)
    if header.get("run") != run_id or "state" not in header:
        raise FORMAT.damaged(folder / WARMUP, "it is not the warm-up of this run")
    state = unpack_status(header, arrays)
    return state, header["tuning"] and unpack_tuning(header["tuning"], arrays)


def read_chunk(path: Path, run_id: str, start: int) -> Chunk:
    header, arrays = FORMAT.read(path)
    if (header.get("run"), header.get("start")) != (run_id, start):
        raise FORMAT.damaged(path, "it belongs to another run, or to another part of this one")
    try:
        leaves = [arrays[f"draws.{index}"] for index in range(header["num_leaves"])]
        stats = {name: arrays[f"stats.{name}"] for name in header["stats"]}
        state = arrays["points"], arrays["logdensity"]
        gradients = header.get("gradients") or float(stats["gradient_cost"].sum(dtype=float))
    except KeyError as error:
        raise FORMAT.damaged(path, f"it lacks the array {error}") from None
    return Chunk(leaves, stats, *state, header["seconds"], gradients, header["num_wanted"])


class Checkpoint(Folder):
    """The folder of a call of `sample`. Only the first process writes."""

    run_file = RUN
    warmup: Status | None = None
    _renewed: tuple[int, Chunk] | None = None  # the last chunk, with its density as it is now

    def _last_chunk(self) -> tuple[int, Chunk] | None:
        chunks = ((start, self.saved_chunk(start)) for start in reversed(self.paths))
        return next(((start, chunk) for start, chunk in chunks if chunk), None)

    def verify(self, kernel: Metropolis, draws: Draws, first_draw: int) -> None:
        """Refuse the checkpoint unless its last points give their saved densities and outputs.

        The points of the draws before `first_draw` are behind another map than this kernel's.
        """
        if (last := self._last_chunk()) and last[0] >= first_draw:
            start, chunk = last
            now, replayed = draws.replayed(kernel, chunk.points)
            self._refuse(self._identities.mismatches(chunk, now, replayed))
            # Both ends of the next transition must be rounded alike.
            if not np.allclose(now, chunk.logdensity, 4 * np.finfo(now.dtype).eps, 0.01):
                self._renewed = start, chunk._replace(logdensity=now)

    def next_draw(self, num_draws: int) -> int | None:
        """The index of the first draw after those saved, or None if no more are wanted."""
        if (last := self._last_chunk()) is None:
            return 0
        end = last[0] + last[1].stats["lp"].shape[1]
        return end if end < max(num_draws, last[1].num_wanted) else None

    def _differences(self, identity: dict[str, Any]) -> list[str]:
        identities = Identities(read_run(self.folder)["identity"], identity)
        return identities.differences(has_draws=bool(chunk_paths(self.folder)))

    def _write_run(self, header: dict[str, Any]) -> None:
        arrays = {f"observed.{index}": x for index, x in enumerate(header["observed"].values())}
        FORMAT.write(self.folder / RUN, header | {"observed": list(header["observed"])}, arrays)

    def _read(self) -> None:
        header = read_run(self.folder)
        self._run, self._identities = header["run"], Identities(header["identity"], self._identity)
        self.paths = chunk_paths(self.folder)
        try:
            self.warmup = read_warmup(self.folder, self._run)[0]
            self.warmup = self.warmup if self.warmup.stage != "unfinished" else None
        except (DamagedFile, FileNotFoundError):
            if self.paths:  # saved draws can be continued only with the warm-up that made them
                raise

    def save_warmup(self, status: Status, tuning: Tuning | None) -> None:
        header, arrays = pack_status(status)
        header |= {"run": self._run, "tuning": tuning and pack_tuning(tuning, arrays)}
        if self._is_writer:
            FORMAT.write(self.folder / WARMUP, header, arrays)

    def saved_chunk(self, start: int) -> Chunk | None:
        """The saved chunk that begins at draw `start`, or None if its file is absent or damaged."""
        if self._renewed and self._renewed[0] == start:
            return self._renewed[1]
        try:
            return read_chunk(self.paths[start], self._run, start) if start in self.paths else None
        except DamagedFile:
            return None

    def save_chunk(self, start: int, chunk: Chunk) -> None:
        header = {"run": self._run, "start": start, "seconds": chunk.seconds}
        header["gradients"] = chunk.gradients
        header |= {"num_wanted": chunk.num_wanted, "num_leaves": len(chunk.leaves)}
        arrays: Any = {f"draws.{index}": leaf for index, leaf in enumerate(chunk.leaves)}
        arrays |= {f"stats.{name}": values for name, values in chunk.stats.items()}
        arrays |= {"points": chunk.points, "logdensity": chunk.logdensity}
        if self._is_writer:
            path = self.folder / f"draws-{start:09d}.npz"
            FORMAT.write(path, header | {"stats": list(chunk.stats)}, arrays)
