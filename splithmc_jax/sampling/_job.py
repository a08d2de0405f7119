"""What `sample` and `warmup` are asked to do, checked and put in one form."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from .. import _checks
from .._arrays import PyTree, is_traced, on_host
from .._imported import ImportedModel
from .._targets import Target, as_pytree, prepare, snapshots
from ..gaussian import check_gaussian
from ..kernels._critical import check_force_dtype
from ..models._coordinates import Coordinates
from ..models._regression import Regression
from ..models._rows import padded
from ._devices import check_mesh, place_target

DEFAULT_CHAINS = 16
NUM_SUPERCHAINS = 8


class Settings(NamedTuple):
    """The options that shape the draws. A checkpoint is only resumed with the same ones."""

    num_chains: int
    num_warmup: int | None
    target_acceptance: float | None
    batch_size: int | None
    force_dtype: str | None


class Job(NamedTuple):
    entropy: tuple[int, ...]  # the words of the key
    coordinates: Coordinates
    model: Regression | None
    start: np.ndarray  # (d,), in those coordinates
    starts: np.ndarray | None  # (chains, d)
    gaussian: tuple[np.ndarray, Any] | None  # the user's mean and factor, in those coordinates
    settings: Settings
    mesh: Mesh | None
    target: Target  # as it was given
    snapshot: Target  # as it stood when the call began
    padding: int  # rows of no weight that the model was given

    @property
    def density(self) -> Target:
        return self.coordinates.density

    def rng(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([*self.entropy, *purpose])

    def seeds(self) -> np.ndarray:
        return self.rng(0).integers(2**32, size=(self.settings.num_chains, 2), dtype=np.uint32)

    def superchains(self) -> np.ndarray | None:
        """Many chains start in equal groups that share a point, as nested R-hat asks."""
        num_chains = self.settings.num_chains
        counts = [n for n in (NUM_SUPERCHAINS, 10, 5, 7, 9, 6, 4) if num_chains % n == 0]
        if num_chains < 4 * NUM_SUPERCHAINS or not counts:
            return None
        return np.arange(num_chains) // (num_chains // counts[0])


def _read_starts(
    target: Target, positions: PyTree, num_chains: int | None
) -> tuple[PyTree, PyTree]:
    """The first start, and all of them."""
    positions = jax.device_get(_checks.position(positions, "initial_positions"))
    found = _checks.count_chains(positions)
    if num_chains not in (None, found):
        raise ValueError(f"initial_positions has {found} chains, but num_chains is {num_chains}.")
    _checks.finite(positions, "initial_positions")
    first = jax.tree.map(lambda x: x[0], positions)
    return _checks.start(target, first, "Each of initial_positions"), positions


def read_job(
    key: Any,
    target: Target,
    initial_position: PyTree,
    initial_positions: PyTree,
    num_chains: int | None,
    num_warmup: int | None,
    target_acceptance: float | None,
    gaussian: Any,
    batch_size: int | None,
    force_dtype: Any,
    mesh: Any,
) -> Job:
    if is_traced(key, target, initial_position, initial_positions, gaussian):
        raise TypeError("sample and warmup run on the host. Inside jit or vmap, use run_chains.")
    entropy = tuple(np.asarray(jax.random.key_data(_checks.key(key))).tolist())
    function = as_pytree(target)
    if num_chains is not None:
        num_chains = _checks.count("num_chains", num_chains)
    if initial_positions is not None:
        if initial_position is not None:
            raise ValueError("Pass initial_position or initial_positions, not both.")
        position, initial_positions = _read_starts(target, initial_positions, num_chains)
        num_chains = _checks.count_chains(initial_positions)
    elif (
        gaussian is not None
        and initial_position is None
        and not hasattr(target, "initial_position")
    ):
        check_gaussian(gaussian)
        position = gaussian.mean
    else:
        position = _checks.start(target, initial_position)

    force_dtype = check_force_dtype(force_dtype)
    if force_dtype is not None and not isinstance(target, Regression):
        raise ValueError("force_dtype applies only to a model from shmc.models.")
    if target_acceptance is not None:
        target_acceptance = _checks.proportion(
            "target_acceptance", target_acceptance, zero=False, one=False
        )
    settings = Settings(
        num_chains or DEFAULT_CHAINS,
        None if num_warmup is None else _checks.count("num_warmup", num_warmup, minimum=0),
        target_acceptance,
        None if batch_size is None else _checks.count("batch_size", batch_size),
        None if force_dtype is None else force_dtype.name,
    )

    mesh, position, padding = check_mesh(mesh, target), jax.device_get(position), 0
    if isinstance(target, Regression):
        position = target._layout.unravel(target._layout.ravel(position))
    snapshot = snapshots(
        function._for_sampling() if isinstance(function, ImportedModel) else function, position
    )
    frozen, model = prepare(snapshot), None
    if isinstance(frozen, Regression) and mesh is None:
        rows = padded(frozen._rows)
        frozen, padding = dataclasses.replace(frozen, _rows=rows), rows.length - frozen._rows.length
    frozen = place_target(frozen, mesh)
    if isinstance(frozen, Regression):
        model = frozen._for_sampling()
    coordinates = Coordinates.of(frozen, position)
    if gaussian is not None:
        check_gaussian(gaussian)
        _checks.same_shapes(gaussian.mean, "The Gaussian's mean", position, "the position")
        gaussian = coordinates.from_gaussian(gaussian)
    start = on_host(coordinates.to_vector(position))
    starts = (
        None if initial_positions is None else on_host(coordinates.to_vector(initial_positions))
    )
    return Job(
        entropy,
        coordinates,
        model,
        start,
        starts,
        gaussian,
        settings,
        mesh,
        function,
        snapshot,
        padding,
    )
