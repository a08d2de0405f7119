"""Set-up shared by the tests and by the examples in docstrings."""

import importlib
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import splithmc_jax as shmc
from benchmarks.posteriors import SHARED

os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_num_cpu_devices", 4)


def pytest_configure(config):
    """ArviZ 0.23 writes a file on its first import of the day, and workers would race to do it."""
    if not hasattr(config, "workerinput"):
        importlib.import_module("arviz")


@pytest.fixture(autouse=True)
def _namespace(doctest_namespace):
    doctest_namespace.update(shmc=shmc, jax=jax, jnp=jnp, np=np)


@pytest.fixture(autouse=True)
def _float32_by_default(monkeypatch):
    """PyMC turns float64 on for the whole process, and asks its children for 100 CPU devices."""
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    jax.config.update("jax_enable_x64", False)


@pytest.fixture(autouse=True, scope="module")
def _forget_programs():
    """Thousands of live executables exhaust the process's memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture
def x64(_float32_by_default):
    jax.config.update("jax_enable_x64", True)


@pytest.fixture
def shared():
    if not SHARED.is_dir():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"needs the paper's data and the reference posteriors in {SHARED}")
    return SHARED
