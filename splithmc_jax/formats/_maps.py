"""Warm-up's maps and tuning in JSON. Each array is put in `arrays`, and the JSON has its name."""

from typing import Any

import jax
import numpy as np

from .._support.arrays import Layout
from ..adaptation._state import Tuning
from ..gaussian import Gaussian, factor_of
from ..maps._stored import PARTS
from ..maps._warped import Warped
from ..rows._basis import Basis
from ._trees import build_tree, describe_tree

_KINDS = {x.__name__: x for x in (Basis, *PARTS)}


def tagged(kind: str, parts: Any) -> dict[str, Any]:
    return {"kind": kind, "parts": parts}


def pack(value: Any, name: str, arrays: dict[str, Any]) -> Any:
    if type(value).__name__ in _KINDS:
        return tagged(type(value).__name__, pack(vars(value), name, arrays))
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


def plain(tuning: Tuning) -> dict[str, Any]:
    """The tuning's fields as a dict, with `gaussian` and `approximation` set to None."""
    return tuning._replace(gaussian=None, approximation=None)._asdict()


def pack_tuning(tuning: Tuning, arrays: dict[str, Any]) -> dict[str, Any]:
    """The tuning in JSON, with its arrays added to `arrays`.

    A position of a class that JSON cannot describe is saved as a tuple of its leaves, in order.
    """
    if tuning.gaussian is None:
        return plain(tuning)
    outline, frame = jax.device_get((tuning.gaussian, tuning.approximation))
    leaves, structure = jax.tree.leaves(outline.mean), Layout.of(outline.mean).structure
    if Layout.of(build_tree(tree := describe_tree(outline.mean), leaves)).structure != structure:
        tree = describe_tree(tuple(leaves))

    def parts(gaussian: Gaussian) -> tuple[Any, ...]:
        return jax.tree.leaves(gaussian.mean), factor_of(gaussian)

    warped = (parts(frame.gaussian), frame.bijection) if isinstance(frame, Warped) else None
    gaussian = {"tree": tree, "parts": pack(parts(outline), "gaussian", arrays)}
    return plain(tuning) | {"gaussian": gaussian, "approximation": pack(warped, "warped", arrays)}


def unpack_tuning(fields: dict[str, Any], arrays: dict[str, np.ndarray]) -> Tuning:
    tuning = Tuning(**fields)._replace(scales=tuple(fields.get("scales", ())))
    if (outline := tuning.gaussian) is None:
        return tuning

    def built(leaves: tuple[np.ndarray, ...], factor: Any) -> Gaussian:
        return Gaussian(build_tree(outline["tree"], list(leaves)), factor)

    gaussian = built(*unpack(outline["parts"], arrays))
    warped = unpack(tuning.approximation, arrays)
    frame = Warped(built(*warped[0]), warped[1]) if warped else gaussian
    return tuning._replace(gaussian=gaussian, approximation=frame)
