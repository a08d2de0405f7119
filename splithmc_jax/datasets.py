"""The paper's four logistic regression problems.

The real ones come from the UCI Machine Learning Repository: Statlog Landsat Satellite (Srinivasan),
Cardiotocography (Ayres-de-Campos and others, 2000) and Chess King-Rook vs. King-Pawn (Shapiro).
"""

import os
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ._support import checks
from ._support.extras import require

__all__ = ["NAMES", "load", "simulated"]

NAMES = ("simulated", "statlog", "ctg", "chess")

_URL = (
    "https://raw.githubusercontent.com/lshaw8317/SplitHMCRevisited/"
    "d6d6df0d7b66b247e5eef544d45e8577e16b9735/"
)


class Dataset(NamedTuple):
    X: np.ndarray
    y: np.ndarray


class _Source(NamedTuple):
    file: str
    shape: tuple[int, int]  # rows and fields
    num_covariates: int
    labels: tuple[str, ...]  # the outcome's values, of which the first is y = 1
    sha256: str  # of the published file
    checksum: int  # a CRC of the parsed fields, so that line ends and the encoding may differ
    separator: str | None = None  # None is any white space
    has_header: bool = False
    levels: tuple[str, ...] = ()  # the values of categorical covariates


_SOURCES = {
    "statlog": _Source(
        "satTrn.txt",
        (4435, 37),
        36,
        ("2", "1", "3", "4", "5", "6", "7"),
        "6179df5241f6dbeacd1542b9bcf54d67e05243185e04945e242fc649ccd6a25e",
        0xC2A81A02,
    ),
    "ctg": _Source(
        "CTG.txt",
        (2126, 23),
        21,
        ("3", "1", "2"),
        "28b32ed1e08af7592a8f3bfa3a4d1ef2b23ae4c24f79d8423ca3ae2b8811159a",
        0x07F332F2,
        has_header=True,
    ),
    "chess": _Source(
        "chess.txt",
        (3196, 37),
        36,
        ("won", "nowin"),
        "22b47c1cc085cde18c3ea7fb38f812bb9959cc8990f2698fd10ef8b3bed09408",
        0xF060D8D3,
        separator=",",
        levels=tuple("bfglntw"),
    ),
}


def simulated(seed: int = 0, *, num_rows: int = 10_000) -> Dataset:
    """The paper's simulation: 100 covariates with sd 5 (five), 1 (five) and 0.2 (ninety)."""
    rng = np.random.default_rng(seed)
    scales = np.repeat([5.0, 1.0, 0.2], [5, 5, 90])
    X = rng.normal(size=(checks.count("num_rows", num_rows), 100)) * scales
    predictor = rng.normal() + X @ rng.normal(size=100)
    return Dataset(X, (rng.logistic(size=len(X)) < predictor).astype(int))


def load(name: str, folder: str | os.PathLike[str] | None = None) -> Dataset:
    """`X` and `y` for one of `NAMES`, prepared as in the paper.

    A file is read from `folder`, or else from the folder named by `SPLITHMC_DATA`. With neither it
    is downloaded, checked by hash and cached, which needs the `data` extra.

    >>> X, y = shmc.datasets.load("simulated")
    >>> X.shape
    (10000, 100)
    """
    checks.one_of("The data set", name, NAMES)
    if name == "simulated":
        return simulated()
    source = _SOURCES[name]
    folder = folder or os.environ.get("SPLITHMC_DATA")
    path = Path(folder).expanduser() / source.file if folder else _download(source)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. {_where_to_put(source)}")
    try:
        return _prepare(_read_fields(path, source), source)
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}. {_where_to_put(source)}") from None


def _where_to_put(source: _Source) -> str:
    return (
        f"Put {source.file}, from {_URL}{source.file}, in a folder, "
        "and name that folder in SPLITHMC_DATA or as the argument `folder`."
    )


def _download(source: _Source) -> Path:
    try:
        pooch = require("pooch", "data", "Downloading")
        cache = pooch.os_cache("splithmc_jax")
        url, known_hash = _URL + source.file, f"sha256:{source.sha256}"
        downloader = pooch.HTTPDownloader(timeout=30)
        return Path(pooch.retrieve(url, known_hash, source.file, cache, downloader=downloader))
    except (ImportError, OSError, ValueError) as error:
        raise FileNotFoundError(
            f"{source.file} could not be downloaded ({error}). {_where_to_put(source)}"
        ) from error


def _read_fields(path: Path, source: _Source) -> dict[int, list[str]]:
    """The fields of each row, by line number."""
    raw = path.read_bytes()
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    lines = [(number, line) for number, line in enumerate(text.splitlines(), 1) if line.strip()]
    rows = {
        number: [field.strip() for field in line.split(source.separator)]
        for number, line in lines[source.has_header :]
    }
    num_rows, num_fields = source.shape
    for number, fields in rows.items():
        if len(fields) != num_fields:
            raise ValueError(f"line {number} has {len(fields)} fields, not {num_fields}")
        if fields[-1] not in source.labels:
            raise ValueError(f"line {number} has the unknown label {fields[-1]!r}")
        for field in fields[: source.num_covariates]:
            if not (field in source.levels if source.levels else _is_number(field)):
                raise ValueError(f"line {number} has the unexpected value {field!r}")
    if len(rows) != num_rows:
        raise ValueError(f"it has {len(rows)} rows, not {num_rows}")
    if zlib.crc32(" ".join(map(" ".join, rows.values())).encode()) != source.checksum:
        raise ValueError("some of its values differ from the published ones")
    return rows


def _is_number(field: str) -> bool:
    try:
        return abs(float(field)) < np.inf
    except ValueError:
        return False


def _prepare(rows: dict[int, list[str]], source: _Source) -> Dataset:
    table = np.array(list(rows.values()))
    covariates, y = table[:, : source.num_covariates], table[:, -1] == source.labels[0]
    if source.levels:
        codes = [np.unique(column, return_inverse=True)[1] for column in covariates.T]
        return Dataset(np.stack(codes, axis=1).astype(float), y.astype(int))
    X = covariates.astype(float)
    return Dataset((X - X.mean(axis=0)) / X.std(axis=0, ddof=1), y.astype(int))
