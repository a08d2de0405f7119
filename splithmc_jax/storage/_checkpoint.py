"""A folder that holds a run as it goes. docs/checkpoints.md gives the format."""

import os
import re
from pathlib import Path
from typing import Any

import jax

from .._support import hosts
from ..adaptation._state import Tuning, WarmupState
from ..execution._draws import Chunk
from ..execution._runner import Runner
from ..formats._files import PARTIAL, DamagedFile, Format, sync_folder
from ..kernels._metropolis import Metropolis
from ._identity import differences, mismatches
from ._packing import pack, unpack, with_kinds

FORMAT = Format(
    "checkpoint file",
    "format_version",
    3,
    "What was saved is whole. Free some disk space or mend the fault, and make the same call to "
    "resume.",
)
RUN, WARMUP, _LOCK = "run.npz", "warmup.npz", "lock"
_NOT_PLAIN = ("mean", "points", "factor", "detail", "has_wall", "logdensity")


def chunk_paths(folder: Path) -> dict[int, Path]:
    """Each file of draws, by the index of its first."""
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
    """The state's `detail` is a dict, for its method to restore."""
    header, arrays = FORMAT.read(folder / WARMUP)
    if header.get("run") != run_id or "state" not in header:
        raise FORMAT.damaged(folder / WARMUP, "it is not the warm-up of this run")
    fields = header["state"]
    if "own" not in header:  # format 1
        num_blocks = fields.pop("num_blocks")
        header["own"] = {"num_blocks": num_blocks} if fields["stage"] == "done" else {}
    fields |= {name: tuple(fields.get(name, ())) for name in ("rounds", "modes", "notes")}
    factor, own = unpack([header["factor"], with_kinds(header["own"])], arrays)
    fields |= {"factor": factor, "detail": own, "has_wall": own.pop("has_wall", False)}
    state = WarmupState(**fields, mean=arrays["mean"], points=arrays["points"])
    tuning = header["tuning"] and Tuning(**header["tuning"])
    return state, tuning and tuning._replace(scales=tuple(tuning.scales))


def read_chunk(path: Path, run_id: str, start: int) -> Chunk:
    header, arrays = FORMAT.read(path)
    if (header.get("run"), header.get("start")) != (run_id, start):
        raise FORMAT.damaged(path, "it belongs to another run, or to another part of this one")
    try:
        leaves = [arrays[f"draws.{index}"] for index in range(header["num_leaves"])]
        stats = {name: arrays[f"stats.{name}"] for name in header["stats"]}
        state = arrays["points"], arrays["logdensity"]
    except KeyError as error:
        raise FORMAT.damaged(path, f"it lacks the array {error}") from None
    return Chunk(leaves, stats, *state, header["seconds"], header["num_wanted"])


class Checkpoint:
    """An open folder, locked against other runs. Every process reads it, and the first writes."""

    def __init__(
        self, folder: str | os.PathLike[str], description: dict[str, Any], is_shared: bool
    ) -> None:
        self.folder, self._is_shared = Path(folder).expanduser(), is_shared
        self._is_writer = not is_shared or jax.process_index() == 0
        self._lock: int | None = None
        self.warmup: WarmupState | None = None
        self.paths: dict[int, Path] = {}
        try:
            self._together(lambda: self._claim(description) if self._is_writer else None)
            self._together(self._read)
        except BaseException:
            self.close()
            raise

    def _together(self, action: Any) -> None:
        """Every process fails if any does, so that none is left waiting."""
        try:
            action()
        except (OSError, ValueError) as error:
            hosts.gather(str(error), self._is_shared)
            raise
        for message in filter(None, hosts.gather(None, self._is_shared)):
            raise ValueError(f"Another process could not open the checkpoint: {message}")

    def _refuse(self, found: list[str]) -> None:
        if found:
            raise ValueError(
                f"The checkpoint {self.folder} was made with {'; '.join(found)}. "
                "Make the same call to resume it, or give another folder."
            )

    def verify(self, runner: Runner, metropolis: Metropolis, emit: Any) -> None:
        """Refuse unless the last saved points still have their saved densities and outputs."""
        for start in reversed(self.paths):
            if chunk := self.saved_chunk(start):
                self._refuse(mismatches(chunk, runner, metropolis, emit))
                return

    def _refuse_if_foreign(self, identity: dict[str, Any]) -> None:
        if (self.folder / RUN).exists():
            has_draws = bool(chunk_paths(self.folder))
            self._refuse(differences(read_run(self.folder)["identity"], identity, has_draws))
        elif self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"checkpoint must name a folder, but {self.folder} is a file.")
        elif any(self.folder.glob("*.npz")):
            raise ValueError(f"{self.folder} holds .npz files but no {RUN}. Give another folder.")

    def _claim(self, description: dict[str, Any]) -> None:
        import fcntl  # absent on Windows, where the rest of the package works

        self._refuse_if_foreign(description["identity"])
        self.folder.mkdir(parents=True, exist_ok=True)
        self._lock = os.open(self.folder / _LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        try:  # the system drops the lock when its holder dies
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(f"Another live run is writing the checkpoint {self.folder}.") from None
        self._refuse_if_foreign(description["identity"])  # one may have come and gone meanwhile
        for partial in self.folder.glob(f"*.npz{PARTIAL}"):
            partial.unlink()
        if not (self.folder / RUN).exists():
            observed = description["observed"]
            header = description | {"run": os.urandom(8).hex(), "observed": list(observed)}
            arrays = {f"observed.{index}": x for index, x in enumerate(observed.values())}
            FORMAT.write(self.folder / RUN, header, arrays)
            sync_folder(self.folder.resolve().parent)

    def _read(self) -> None:
        self._run = read_run(self.folder)["run"]
        self.paths = chunk_paths(self.folder)
        try:
            self.warmup = read_warmup(self.folder, self._run)[0]
        except (DamagedFile, FileNotFoundError):
            if self.paths:  # they can only be continued with the very Gaussian that made them
                raise

    def save_warmup(self, state: WarmupState, tuning: Tuning | None) -> None:
        arrays = {"mean": state.mean, "points": state.points}
        own = {name: x for name, x in state.detail._asdict().items() if x is not None}
        header = {
            "run": self._run,
            "factor": pack(state.factor, "factor", arrays),
            "own": pack(own | {"has_wall": state.has_wall}, "own", arrays),
            "state": {k: v for k, v in state._asdict().items() if k not in _NOT_PLAIN},
            "tuning": tuning and tuning._replace(gaussian=None, approximation=None)._asdict(),
        }
        if self._is_writer:
            FORMAT.write(self.folder / WARMUP, header, arrays)

    def saved_chunk(self, start: int) -> Chunk | None:
        """None where the draws from `start` on must be computed: the file is absent or damaged."""
        try:
            return read_chunk(self.paths[start], self._run, start) if start in self.paths else None
        except DamagedFile:
            return None

    def save_chunk(self, start: int, chunk: Chunk) -> None:
        header = {"run": self._run, "start": start, "seconds": chunk.seconds}
        header |= {"num_wanted": chunk.num_wanted, "num_leaves": len(chunk.leaves)}
        arrays: Any = {f"draws.{index}": leaf for index, leaf in enumerate(chunk.leaves)}
        arrays |= {f"stats.{name}": values for name, values in chunk.stats.items()}
        arrays |= {"points": chunk.points, "logdensity": chunk.logdensity}
        if self._is_writer:
            path = self.folder / f"draws-{start:09d}.npz"
            FORMAT.write(path, header | {"stats": list(chunk.stats)}, arrays)

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None
