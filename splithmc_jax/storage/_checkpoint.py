"""The checkpoint folder of a `sample` run. docs/checkpoints.md gives the format."""

import re
from pathlib import Path
from typing import Any

from ..adaptation._state import Tuning, WarmupState
from ..execution._draws import Chunk
from ..execution._runner import Runner
from ..formats._files import DamagedFile, Format
from ..formats._maps import pack_tuning, unpack_tuning
from ..kernels._metropolis import Metropolis
from ._folder import ADVICE, Folder
from ._identity import differences, mismatches
from ._packing import pack_state, unpack_state

FORMAT = Format("checkpoint file", "format_version", 4, ADVICE)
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


def read_warmup(folder: Path, run_id: str) -> tuple[WarmupState, Tuning | None]:
    header, arrays = FORMAT.read(folder / WARMUP)
    if header.get("run") != run_id or "state" not in header:
        raise FORMAT.damaged(folder / WARMUP, "it is not the warm-up of this run")
    state = unpack_state(header, arrays)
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
    warmup: WarmupState | None = None

    def verify(self, runner: Runner, metropolis: Metropolis, emit: Any) -> None:
        """Refuse the checkpoint unless its last points give their saved densities and outputs."""
        for start in reversed(self.paths):
            if chunk := self.saved_chunk(start):
                self._refuse(mismatches(chunk, runner, metropolis, emit))
                return

    def _differences(self, identity: dict[str, Any]) -> list[str]:
        has_draws = bool(chunk_paths(self.folder))
        return differences(read_run(self.folder)["identity"], identity, has_draws)

    def _write_run(self, header: dict[str, Any]) -> None:
        arrays = {f"observed.{index}": x for index, x in enumerate(header["observed"].values())}
        FORMAT.write(self.folder / RUN, header | {"observed": list(header["observed"])}, arrays)

    def _read(self) -> None:
        self._run = read_run(self.folder)["run"]
        self.paths = chunk_paths(self.folder)
        try:
            self.warmup = read_warmup(self.folder, self._run)[0]
            self.warmup = self.warmup if self.warmup.stage != "unfinished" else None
        except (DamagedFile, FileNotFoundError):
            if self.paths:  # saved draws can be continued only with the warm-up that made them
                raise

    def save_warmup(self, state: WarmupState, tuning: Tuning | None) -> None:
        header, arrays = pack_state(state)
        header |= {"run": self._run, "tuning": tuning and pack_tuning(tuning, arrays)}
        if self._is_writer:
            FORMAT.write(self.folder / WARMUP, header, arrays)

    def saved_chunk(self, start: int) -> Chunk | None:
        """The saved chunk that begins at draw `start`, or None if its file is absent or damaged."""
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
