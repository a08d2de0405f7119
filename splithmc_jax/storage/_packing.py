"""A warm-up's state in JSON. Each array is put in `arrays`, and the JSON has its name."""

from typing import Any

import numpy as np

from ..adaptation._faults import Fault
from ..adaptation._state import Trail, WarmupState
from ..adaptation.stages._walk import Evidence, Walkers
from ..formats._maps import pack, tagged, unpack
from ..maps._bijections import Affine, Composition
from ..maps._map import Map

_PACKED = ("map", "trail", "points")


def pack_state(state: WarmupState) -> tuple[dict[str, Any], dict[str, Any]]:
    """The state as a JSON header and a dict of arrays."""
    fields, arrays = state._asdict(), dict[str, Any]()
    fields |= {name: pack(fields[name], name, arrays) for name in _PACKED}
    fields |= {"faults": {fault.name: x for fault, x in state.faults.items()}, "logdensity": None}
    return {"state": fields | {"costs": dict(state.costs)}}, arrays


def unpack_state(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> WarmupState:
    fields = header["state"] | {
        name: tuple(header["state"].get(name, ())) for name in ("modes", "notes")
    }
    if "map" not in fields:
        return _from_format_3(header, fields, arrays)
    map, trail, points = (unpack(fields[name], arrays) for name in _PACKED)
    trail = Trail(Walkers(*trail[0]), tuple(Evidence(*x) for x in trail[1]), *trail[2:])
    faults = {Fault[name]: details for name, details in fields["faults"].items()}
    return WarmupState(
        **fields | {"map": Map(*map), "trail": trail, "points": points, "faults": faults}
    )


def _from_format_3(
    header: dict[str, Any], fields: dict[str, Any], arrays: dict[str, np.ndarray]
) -> WarmupState:
    """Read a warm-up state that was saved in format 3 or earlier.

    Those formats record a different warm-up, so only a finished one can be resumed.
    """
    own = header.get("own", {})  # format 1 has none
    if "centring" in own and "kind" not in own["centring"]:  # format 2 wrote bare fields
        own |= {name: tagged(name.title(), own[name]) for name in ("centring", "straightening")}
        own["layers"] = [tagged("ScaleLayer", layer) for layer in own["layers"]]
    factor, own = unpack([header["factor"], own], arrays)
    layers = (own["centring"], *own["layers"], own["straightening"]) if "centring" in own else ()
    learnt = own.get("bijection", Composition())
    map = Map(Affine(arrays["mean"], factor), Composition(layers), learnt)
    kept: Any = {name: x for name, x in (fields | own).items() if name in WarmupState._fields}
    stage = "done" if fields["stage"] == "done" else "unfinished"
    return WarmupState(**kept | {"stage": stage, "map": map, "points": arrays["points"]})
