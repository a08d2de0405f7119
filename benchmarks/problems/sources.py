"""Public data, downloaded and cached by pooch. A folder named by SPLITHMC_DATA takes its place."""

import json
import os
import zipfile
import zlib
from pathlib import Path

import numpy as np

from benchmarks.problems.posterior import Data
from splithmc_jax import datasets

POSTERIORDB_URL = (
    "https://raw.githubusercontent.com/stan-dev/posteriordb/master/posterior_database/data/data/"
)
_FIELDS = {  # those that the models read, and a checksum of their values
    "eight_schools": ("y sigma", 0xAF9BAE40),
    "kidiq": ("kid_score mom_hs mom_iq", 0x8B307C70),
    "kilpisjarvi_mod": ("x y pmualpha psalpha pmubeta psbeta", 0xB68C8950),
    "arK": ("K y", 0x79CC9087),
    "garch": ("y sigma1", 0x3CF36183),
    "gp_pois_regr": ("x k", 0x75669D52),
    "surgical_data": ("n r", 0x409F176C),
}


class Unavailable(Exception):
    """The data cannot be had, so whatever needs them is skipped."""


def cache() -> Path:
    import pooch

    return Path(pooch.os_cache("splithmc_jax"))


def regression(name: str) -> datasets.Dataset:
    """One of the paper's four."""
    try:
        return datasets.load(name)
    except FileNotFoundError as error:
        raise Unavailable(str(error)) from error


def read_fields(record: dict) -> Data:
    return {name: np.array(x, float) if isinstance(x, list) else x for name, x in record.items()}


def _download(file: str) -> dict:
    import pooch

    downloader = pooch.HTTPDownloader(timeout=30)
    pooch.get_logger().setLevel("WARNING")
    path = pooch.retrieve(POSTERIORDB_URL + file, None, file, cache(), downloader=downloader)
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(file.removesuffix(".zip")))


def posteriordb(name: str) -> Data:
    """Its values are checked and not its bytes, since the archives are packed anew at times."""
    fields, checksum = _FIELDS[name]
    folder, archive = os.environ.get("SPLITHMC_DATA"), f"{name}.json.zip"
    try:
        if folder:
            record = json.loads((Path(folder).expanduser() / f"{name}.json").read_bytes())
        else:
            record = _download(archive)
        values = np.hstack([record[field] for field in fields.split()]).astype("<f4")
        if zlib.crc32(values.tobytes()) != checksum:
            raise ValueError("its values are not those that the benchmarks were written for")
    except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
        if not folder:
            (cache() / archive).unlink(missing_ok=True)
        raise Unavailable(
            f"{name}.json could not be read ({error}). Unpack {POSTERIORDB_URL}{archive} into a "
            "folder, and name that folder in SPLITHMC_DATA."
        ) from error
    return read_fields({field: record[field] for field in fields.split()})
