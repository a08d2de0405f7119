"""One `.npz` file of a checkpoint: written atomically, with a version, and with no pickle."""

import contextlib
import errno
import io
import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._support.arrays import PyTree, leaf_names

FORMAT_VERSION = 2
PARTIAL = ".partial"


class DamagedFile(ValueError):
    def __init__(self, path: Path, fault: str) -> None:
        super().__init__(f"The checkpoint file {path} is damaged: {fault}.")


def sync_folder(folder: Path) -> None:
    """A new name survives a power cut only once its folder is on the disk too."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot
            raise
    finally:
        os.close(descriptor)


def write(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """The file appears whole or not at all, even if the process is killed or the disk is full."""
    partial = path.with_name(path.name + PARTIAL)
    text = np.frombuffer(json.dumps(header, default=str).encode(), np.uint8)
    try:
        with partial.open("wb") as file:
            np.savez(file, format_version=FORMAT_VERSION, header=text, **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
        sync_folder(path.parent)
    except OSError as error:
        raise OSError(
            error.errno,
            f"Could not write the checkpoint file {path}: {error.strerror}. What was saved is "
            "whole. Free some disk space or mend the fault, and make the same call to resume.",
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink(missing_ok=True)


def read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. The archive's checksums cover every byte of both."""
    content = io.BytesIO(path.read_bytes())
    try:
        with np.load(content, allow_pickle=False) as archive:
            if member := archive.zip.testzip():
                raise ValueError(f"{member} fails its checksum")
            arrays = dict(archive)
        version = int(arrays.pop("format_version"))
        header = json.loads(arrays.pop("header").tobytes()) if version <= FORMAT_VERSION else {}
    except Exception as error:  # the zip and npy readers raise many kinds
        raise DamagedFile(path, f"it is truncated or corrupt ({error!r})") from error
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, but this release of splithmc_jax reads none "
            f"after version {FORMAT_VERSION}. Upgrade it."
        )
    return header, arrays


def describe_tree(tree: PyTree) -> Any:
    """A pytree's containers in JSON, with each leaf's number. Other classes become dicts."""
    leaves, structure = jax.tree.flatten(tree)

    def describe(node: Any) -> Any:
        if node is None or type(node) is int:
            return node
        if type(node) in (list, tuple):
            return {type(node).__name__: [describe(child) for child in node]}
        if isinstance(node, dict):
            return {"dict": [[key, describe(child)] for key, child in node.items()]}
        return {"dict": list(zip(leaf_names(node), jax.tree.leaves(node), strict=True))}

    return describe(jax.tree.unflatten(structure, range(len(leaves))))


def build_tree(description: Any, leaves: list[np.ndarray]) -> PyTree:
    if description is None or isinstance(description, int):
        return None if description is None else leaves[description]
    ((kind, children),) = description.items()
    if kind == "dict":
        return {
            tuple(key) if isinstance(key, list) else key: build_tree(child, leaves)
            for key, child in children
        }
    return {"list": list, "tuple": tuple}[kind](build_tree(child, leaves) for child in children)
