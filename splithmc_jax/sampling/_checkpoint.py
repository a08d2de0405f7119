"""A folder that holds a run as it goes. docs/checkpoints.md gives the format."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .. import _hosts
from .._factors import Dense, Diagonal, Product, Stretch
from ..kernels._metropolis import Metropolis
from . import _files
from ._files import DamagedFile
from ._identity import differences, mismatches
from ._runner import Runner
from ._state import WarmupState
from ._warmup import Tuning

RUN, WARMUP, _LOCK = "run.npz", "warmup.npz", "lock"
_FACTORS = {kind.__name__: kind for kind in (Dense, Diagonal, Product, Stretch)}


class Chunk(NamedTuple):
    """Consecutive draws of every chain, and the state to go on from."""

    leaves: list[np.ndarray]
    stats: dict[str, np.ndarray]
    points: np.ndarray
    logdensity: np.ndarray
    seconds: float
    num_wanted: int  # the draws that the call asked for


def _pack_factor(factor: Any, name: str, arrays: dict[str, Any]) -> Any:
    if type(factor).__name__ not in _FACTORS:
        arrays[name] = factor
        return name
    parts = {key: _pack_factor(part, f"{name}.{key}", arrays) for key, part in vars(factor).items()}
    return {"kind": type(factor).__name__, "parts": parts}


def _unpack_factor(description: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(description, str):
        return arrays[description]
    parts = {key: _unpack_factor(part, arrays) for key, part in description["parts"].items()}
    return _FACTORS[description["kind"]](**parts)


def chunk_paths(folder: Path) -> dict[int, Path]:
    """Each file of draws, by the index of its first."""
    matches = (re.fullmatch(r"draws-(\d+)\.npz", path.name) for path in folder.iterdir())
    return dict(sorted((int(match[1]), folder / match[0]) for match in matches if match))


def read_run(folder: Path) -> dict[str, Any]:
    """The header, with the observed data under "observed"."""
    header, arrays = _files.read(folder / RUN)
    if "identity" not in header:
        raise DamagedFile(folder / RUN, "it does not describe a run")
    names = enumerate(header.get("observed", ()))
    return header | {"observed": {name: arrays[f"observed.{index}"] for index, name in names}}


def read_warmup(folder: Path, run_id: str) -> tuple[WarmupState, Tuning | None]:
    header, arrays = _files.read(folder / WARMUP)
    if header.get("run") != run_id or "state" not in header:
        raise DamagedFile(folder / WARMUP, "it is not the warm-up of this run")
    factor = _unpack_factor(header["factor"], arrays)
    state = WarmupState(
        **header["state"], mean=arrays["mean"], factor=factor, points=arrays["points"]
    )
    return state, header["tuning"] and Tuning(**header["tuning"])


def read_chunk(path: Path, run_id: str, start: int) -> Chunk:
    header, arrays = _files.read(path)
    if (header.get("run"), header.get("start")) != (run_id, start):
        raise DamagedFile(path, "it belongs to another run, or to another part of this one")
    try:
        leaves = [arrays[f"draws.{index}"] for index in range(header["num_leaves"])]
        stats = {name: arrays[f"stats.{name}"] for name in header["stats"]}
        state = arrays["points"], arrays["logdensity"]
    except KeyError as error:
        raise DamagedFile(path, f"it lacks the array {error}") from None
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
            _hosts.gather(str(error), self._is_shared)
            raise
        for message in filter(None, _hosts.gather(None, self._is_shared)):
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
        for partial in self.folder.glob(f"*.npz{_files.PARTIAL}"):
            partial.unlink()
        if not (self.folder / RUN).exists():
            observed = description["observed"]
            header = description | {"run": os.urandom(8).hex(), "observed": list(observed)}
            arrays = {f"observed.{index}": x for index, x in enumerate(observed.values())}
            _files.write(self.folder / RUN, header, arrays)
            _files.sync_folder(self.folder.resolve().parent)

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
        header = {
            "run": self._run,
            "factor": _pack_factor(state.factor, "factor", arrays),
            "state": {
                k: v for k, v in vars(state).items() if k not in ("mean", "points", "factor")
            },
            "tuning": tuning and tuning._replace(gaussian=None)._asdict(),
        }
        if self._is_writer:
            _files.write(self.folder / WARMUP, header, arrays)

    def saved_chunk(self, start: int) -> Chunk | None:
        """None where the draws from `start` on must be computed: the file is absent or damaged."""
        try:
            return read_chunk(self.paths[start], self._run, start) if start in self.paths else None
        except DamagedFile:
            return None

    def save_chunk(self, start: int, chunk: Chunk) -> None:
        header = {"run": self._run, "start": start, "seconds": chunk.seconds}
        header |= {"num_wanted": chunk.num_wanted, "num_leaves": len(chunk.leaves)}
        arrays = {f"draws.{index}": leaf for index, leaf in enumerate(chunk.leaves)}
        arrays |= {f"stats.{name}": values for name, values in chunk.stats.items()}
        arrays |= {"points": chunk.points, "logdensity": chunk.logdensity}
        if self._is_writer:
            path = self.folder / f"draws-{start:09d}.npz"
            _files.write(path, header | {"stats": list(chunk.stats)}, arrays)

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None
