"""One `.npz` file: written atomically, with a version, and with no pickle."""

import contextlib
import errno
import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

PARTIAL = ".partial"


class DamagedFile(ValueError):
    pass


def sync_folder(folder: Path) -> None:
    """Flush a folder to the disk. Until then, a new file name may not survive a power cut."""
    if os.name == "nt":  # Windows cannot open a folder
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # not all file systems can sync
            raise
    finally:
        os.close(descriptor)


class Format(NamedTuple):
    """A kind of file. Each kind counts its own versions."""

    noun: str
    version_name: str  # the name of the array that holds the version
    version: int
    advice: str  # added to the error when a write fails

    def damaged(self, path: Path, fault: str) -> DamagedFile:
        return DamagedFile(f"The {self.noun} {path} is damaged: {fault}.")

    def matches(self, path: Path) -> bool:
        """Whether a file is of this kind, in any version. Only the list of arrays is read."""
        try:
            with zipfile.ZipFile(path) as archive:
                return f"{self.version_name}.npy" in archive.namelist()
        except zipfile.BadZipFile:
            return False

    def write(self, path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        """Write the file whole or not at all, even if the process is killed or the disk fills."""
        partial = path.with_name(path.name + PARTIAL)
        text = np.frombuffer(json.dumps(header, default=str).encode(), np.uint8)
        arrays = {self.version_name: self.version, "header": text, **arrays}
        try:
            with partial.open("wb") as file:
                np.savez(file, **arrays)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
            sync_folder(path.parent)
        except OSError as error:
            message = f"Could not write the {self.noun} {path}: {error.strerror}. {self.advice}"
            raise OSError(error.errno, message) from error
        finally:
            with contextlib.suppress(OSError):
                partial.unlink(missing_ok=True)

    def read(self, path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The header and the arrays. The archive's checksums cover every byte of both."""
        content = io.BytesIO(path.read_bytes())
        try:
            with np.load(content, allow_pickle=False) as archive:
                if member := archive.zip.testzip():
                    raise ValueError(f"{member} fails its checksum")
                arrays = dict(archive)
            version = int(arrays.pop(self.version_name))
            header = json.loads(arrays.pop("header").tobytes()) if version <= self.version else {}
        except Exception as error:  # the zip and npy readers raise many kinds
            raise self.damaged(path, f"it is truncated or corrupt ({error!r})") from error
        if version > self.version:
            raise ValueError(
                f"{path} has format version {version}, but this release of splithmc_jax reads none "
                f"after version {self.version}. Upgrade it."
            )
        return header, arrays
