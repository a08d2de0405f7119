"""The paper's data and stored reference posteriors, from a folder outside the project."""

import json
import os
import runpy
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.agreement import MOMENTS
from benchmarks.problems.posterior import Posterior
from benchmarks.problems.posteriordb import MODELS
from benchmarks.problems.sources import read_fields
from splithmc_jax import datasets

SHARED = Path(os.environ.get("SPLITHMC_SHARED", Path(__file__).parents[2] / "shared"))


def _moments(record):
    return {name: np.array(record[name]) for name in MOMENTS}


def posteriordb(name):
    """The posterior, and the moments of posteriordb's own draws."""
    record = json.loads((SHARED / "reference" / "posteriordb" / f"{name}.json").read_text())
    model, _, size = MODELS[name]
    return Posterior.of(model, read_fields(record["data"]), size), _moments(record["reference"])


class Hierarchy(NamedTuple):
    model: Any  # for NumPyro
    unconstrain: Any  # draws, to the scale and the order of the reference
    reference: dict


def everyday(name):
    """One of the hierarchical models that come with the reference posteriors."""
    folder = SHARED / "everyday"
    source = runpy.run_path(str(folder / "everyday_models.py"))
    model, record = source["MODELS"][name](), json.loads((folder / f"{name}.json").read_text())
    return Hierarchy(model, lambda draws: source["free"](model, draws)[0], _moments(record))


def regression_data(name):
    return datasets.load(name, SHARED / "data")


def regression_reference(name):
    return _moments(json.loads((SHARED / "reference" / f"{name}.json").read_text()))
