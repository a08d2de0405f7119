"""Spread the sets over a mesh. Each host samples its share, and all exchange results at the end."""

import io
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .._support import hosts
from ..results.many._store import Store

_SETS_AT_ONCE = 256


def local_mesh(mesh: Any) -> Mesh | None:
    """This host's devices in the mesh, along one axis."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must come from jax.make_mesh, not be a {type(mesh).__name__}.")
    if mesh is None:
        return None
    if hosts.are_involved(mesh) and len(_processes(mesh)) < jax.process_count():
        raise ValueError("A mesh over several hosts must have a device of every host.")
    return Mesh(mesh.local_devices, ("sets",))


def _processes(mesh: Mesh) -> set[int]:
    return {device.process_index for device in mesh.devices.flat}


def own_share(indexes: list[int], mesh: Mesh | None) -> list[int]:
    return (
        indexes[jax.process_index() :: jax.process_count()] if hosts.are_involved(mesh) else indexes
    )


def exchange(store: Store, own: list[int], mesh: Mesh | None) -> None:
    """Send this host's finished sets to every other host, and add theirs to `store`."""
    if not hosts.are_involved(mesh):
        return
    drawn = [index for index in own if index in store.tunings]
    failures = [[i, store.notes[i]] for i in own if i in store.notes and i not in store.tunings]
    for theirs in hosts.gather(failures):
        store.notes |= {index: tuple(notes) for index, notes in theirs}
    for start in range(0, max(hosts.gather(len(drawn))), _SETS_AT_ONCE):
        indexes, message = drawn[start : start + _SETS_AT_ONCE], io.BytesIO()
        packed: Any = store.part(indexes).packed() if indexes else ({}, {})
        header, arrays = packed
        np.savez(message, **arrays)
        headers = hosts.gather([indexes, json.dumps(header, default=str)])
        for (indexes, text), content in zip(
            headers, hosts.gather_bytes(message.getvalue()), strict=True
        ):
            if indexes:
                part = Store.unpacked(json.loads(text), dict(np.load(io.BytesIO(content))), Path())
                for place, index in enumerate(indexes):
                    if index not in store.tunings:
                        store.put(index, part.get(place))
