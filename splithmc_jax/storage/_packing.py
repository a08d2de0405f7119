"""Factors and bijections in JSON. An array goes to `arrays`, and leaves its name behind."""

from typing import Any

import numpy as np

from .._support.factors import Dense, Diagonal, Product, Stretch
from ..dynamics._bijections import BIJECTIONS
from ..dynamics._learnt import LEARNT

_KINDS = {x.__name__: x for x in (Dense, Diagonal, Product, Stretch, *BIJECTIONS, *LEARNT)}


def _tagged(kind: str, parts: Any) -> dict[str, Any]:
    return {"kind": kind, "parts": parts}


def pack(value: Any, name: str, arrays: dict[str, Any]) -> Any:
    if type(value).__name__ in _KINDS:
        return _tagged(type(value).__name__, pack(vars(value), name, arrays))
    if isinstance(value, dict):
        return {key: pack(part, f"{name}.{key}", arrays) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [pack(part, f"{name}.{index}", arrays) for index, part in enumerate(value)]
    if isinstance(value, np.ndarray | np.generic):
        arrays[name] = value
        return name
    return value


def unpack(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, dict) and value.keys() == {"kind", "parts"}:
        return _KINDS[value["kind"]](**unpack(value["parts"], arrays))
    if isinstance(value, dict):
        return {key: unpack(part, arrays) for key, part in value.items()}
    if isinstance(value, list):
        return tuple(unpack(part, arrays) for part in value)
    return arrays.get(value, value) if isinstance(value, str) else value


def with_kinds(own: dict[str, Any]) -> dict[str, Any]:
    """Format 2 wrote the scale split's maps as bare fields."""
    if "centring" not in own or "kind" in own["centring"]:
        return own
    ends = {name: _tagged(name.title(), own[name]) for name in ("centring", "straightening")}
    return own | ends | {"layers": [_tagged("ScaleLayer", layer) for layer in own["layers"]]}
