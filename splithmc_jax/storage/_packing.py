"""A warm-up's status in JSON. Each array is put in `arrays`, and the JSON has its name."""

from typing import Any

import numpy as np

from .._support import hosts
from ..adaptation._faults import Fault
from ..adaptation._state import Status
from ..adaptation.stages._advance import WalkReport, WarmupState
from ..adaptation.stages._evidence import Evidence
from ..adaptation.stages._walkers import Walkers
from ..formats._maps import pack, tagged, unpack
from ..maps._map import Map

_PACKED = ("map", "state", "report", "points")


def pack_status(status: Status) -> tuple[dict[str, Any], dict[str, Any]]:
    """The status as a JSON header and a dict of arrays."""
    fields, arrays = status._asdict(), dict[str, Any]()
    fields |= {name: pack(hosts.fetch(fields[name]), name, arrays) for name in _PACKED}
    faults = {fault.name: details for fault, details in status.faults.items()}
    return {"state": fields | {"faults": faults, "costs": dict(status.costs)}}, arrays


def unpack_status(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Status:
    """Read a status of any format.

    Formats 1 to 4 record other warm-ups, so one of those that had not ended is "unfinished".
    """
    fields = header["state"] if "map" in header["state"] else _from_format_3(header)
    fields = fields | {name: unpack(fields.get(name), arrays) for name in _PACKED}
    if "report" not in header["state"] and fields["stage"] != "done":
        fields["stage"] = "unfinished"
    if fields["state"] is not None:
        _, walkers, evidence, *rest = fields["state"]
        fields["state"] = WarmupState(None, Walkers(*walkers), Evidence(*evidence), *rest)
        fields["report"] = WalkReport(*fields["report"])
    fields |= {name: tuple(fields.get(name, ())) for name in ("modes", "notes")}
    fields["faults"] = {Fault[name]: x for name, x in fields.get("faults", {}).items()}
    fields["map"] = Map(*fields["map"])
    return Status(**{name: x for name, x in fields.items() if name in Status._fields})


def _from_format_3(header: dict[str, Any]) -> dict[str, Any]:
    """The fields of format 3 or earlier, as format 4 has them."""
    own = header.get("own", {})  # format 1 has none
    if "centring" in own and "kind" not in own["centring"]:  # format 2 wrote bare fields
        own |= {name: tagged(name.title(), own[name]) for name in ("centring", "straightening")}
        own["layers"] = [tagged("ScaleLayer", layer) for layer in own["layers"]]
    layers = [own["centring"], *own["layers"], own["straightening"]] if "centring" in own else []
    gaussian = tagged("Affine", {"shift": "mean", "factor": header["factor"]})
    learnt = own.get("bijection", tagged("Composition", {}))
    map = [gaussian, tagged("Composition", {"maps": layers}), learnt]
    return header["state"] | own | {"map": map, "points": "points"}
