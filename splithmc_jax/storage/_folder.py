"""A checkpoint's folder, which is locked against other runs and refused if another run made it."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from .._support import hosts
from ..formats._files import PARTIAL, sync_folder

_LOCK = "lock"
ADVICE = (
    "What was saved is whole. Free some disk space or mend the fault, and make the same call to "
    "resume."
)


class Folder:
    """A checkpoint folder that every process reads, and the first process locks.

    A subclass defines how a run is described, compared and read.
    """

    run_file: str  # the name of the file that describes the run

    def __init__(
        self, folder: str | os.PathLike[str], description: dict[str, Any], is_shared: bool
    ) -> None:
        self.folder, self._is_shared = Path(folder).expanduser(), is_shared
        self._is_writer = not is_shared or jax.process_index() == 0
        self._identity = description["identity"]
        self._lock: int | None = None
        try:
            self._together(lambda: self._claim(description) if self._is_writer else None)
            self._together(self._read)
        except BaseException:
            self.close()
            raise

    def _differences(self, identity: dict[str, Any]) -> list[str]:
        """The differences between this run's identity and that of the run in the folder."""
        raise NotImplementedError

    def _write_run(self, header: dict[str, Any]) -> None:
        raise NotImplementedError

    def _read(self) -> None:
        raise NotImplementedError

    def _together(self, action: Callable[[], Any]) -> None:
        """Run `action`, and raise in every process if it fails in any, so none is left waiting."""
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

    def _refuse_if_foreign(self, identity: dict[str, Any]) -> None:
        if (self.folder / self.run_file).exists():
            self._refuse(self._differences(identity))
        elif self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"checkpoint must name a folder, but {self.folder} is a file.")
        elif any(self.folder.glob("*.npz")):
            raise ValueError(
                f"{self.folder} holds .npz files but no {self.run_file}. Give another folder."
            )

    def _claim(self, description: dict[str, Any]) -> None:
        import fcntl  # absent on Windows, where the rest of the package works

        self._refuse_if_foreign(description["identity"])
        self.folder.mkdir(parents=True, exist_ok=True)
        self._lock = os.open(self.folder / _LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        try:  # the system drops the lock when its holder dies
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(f"Another live run is writing the checkpoint {self.folder}.") from None
        self._refuse_if_foreign(description["identity"])  # another run may have written meanwhile
        for partial in self.folder.glob(f"*.npz{PARTIAL}"):
            partial.unlink()
        if not (self.folder / self.run_file).exists():
            self._write_run(description | {"run": os.urandom(8).hex()})
            sync_folder(self.folder.resolve().parent)

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None
