"""A result in one file. docs/saving.md gives the format."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..formats._files import Format
from ..formats._labels import decode_labels, encode_labels
from ..formats._maps import pack_tuning, unpack_tuning
from ..formats._trees import build_tree, describe_tree
from ..targets._names import Names

FORMAT = Format(
    "saved result",
    "result_version",
    2,
    "Any earlier file there is whole. Free some disk space or give another path, and save again.",
)


def destination(path: str | os.PathLike[str], kind: Format) -> Path:
    """Resolve `path` and create its folder. Refuse to overwrite a file that is not of this kind."""
    path = Path(path).expanduser().resolve()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file, such as {path / 'fit.npz'}.")
    if path.exists() and path.stat().st_size and not kind.matches(path):
        raise FileExistsError(
            f"{path} is not a saved result of this kind. Delete it, or give another path."
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


@contextlib.contextmanager
def understood(kind: Format, path: Path) -> Iterator[None]:
    """Report errors from code that reads a file's header as damage to that file."""
    try:
        yield
    except KeyError as error:
        raise kind.damaged(path, f"it lacks {error}") from None
    except (AttributeError, IndexError, TypeError) as error:
        raise kind.damaged(path, f"its header does not fit it ({error})") from None


def write(path: str | os.PathLike[str], fields: dict[str, Any]) -> None:
    """Save the `fields` of a `Result` to one file."""
    path = destination(path, FORMAT)
    leaves, superchains = jax.tree.leaves(fields["draws"]), fields["_superchains"]
    arrays: dict[str, Any] = {f"draws.{index}": leaf for index, leaf in enumerate(leaves)}
    header = {
        "tree": describe_tree(fields["draws"]),
        "dtypes": [leaf.dtype.name for leaf in leaves],  # NumPy's files do not know bfloat16
        "stats": list(fields["stats"]),
        "observed": list(fields["_observed"]),
        "tuning": fields["tuning"] and pack_tuning(fields["tuning"], arrays),
        "costs": {phase: [*map(float, cost)] for phase, cost in fields["costs"].items()},
        "complete": fields["complete"],
        "used_keep": fields["_problem"] == "keep",
        "warnings": fields["warnings"],
        "names": encode_labels(fields["_names"]._asdict()),
        "superchains": None if superchains is None else superchains.tolist(),
    }
    arrays |= {f"stats.{name}": values for name, values in fields["stats"].items()}
    arrays |= {f"observed.{index}": x for index, x in enumerate(fields["_observed"].values())}
    FORMAT.write(path, header, arrays)


def _check_shapes(path: Path, arrays: dict[str, np.ndarray], superchains: Any) -> None:
    lead = arrays["stats.lp"].shape
    for name, array in arrays.items():
        shape = array.shape[:2] if name.startswith("draws.") else array.shape
        if name.startswith(("draws.", "stats.")) and (shape != lead or len(lead) != 2):
            raise FORMAT.damaged(path, f"{name} has shape {array.shape}, beside stats of {lead}")
    if superchains is not None and len(superchains) != lead[0]:
        raise FORMAT.damaged(path, f"it has {lead[0]} chains, and starts for {len(superchains)}")


def read(path: Path) -> dict[str, Any]:
    """Read a `Result`'s fields back from a file that `write` made."""
    if not FORMAT.matches(path):
        raise ValueError(f"{path} is not a file from Result.save, or it is damaged or cut short.")
    header, arrays = FORMAT.read(path)
    with understood(FORMAT, path):
        leaves = [arrays[f"draws.{i}"].view(dtype) for i, dtype in enumerate(header["dtypes"])]
        tuning, superchains = header["tuning"], header["superchains"]
        _check_shapes(path, arrays, superchains)
        return {
            "draws": build_tree(header["tree"], leaves),
            "stats": {name: arrays[f"stats.{name}"] for name in header["stats"]},
            "tuning": tuning and unpack_tuning(tuning, arrays),
            "costs": header["costs"],
            "complete": header["complete"],
            "warnings": tuple(header["warnings"]),
            "_problem": "keep" if header.get("used_keep") else "load",
            "_names": Names(**decode_labels(header["names"])),
            "_superchains": None if superchains is None else np.array(superchains),
            "_observed": {x: arrays[f"observed.{i}"] for i, x in enumerate(header["observed"])},
        }
