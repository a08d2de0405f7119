"""A complex variable is summarised and checked as two real ones."""

import collections
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from .._support.arrays import PyTree, distinct, leaf_names
from ..targets._names import Names


def parts_of(name: str, values: Any, taken: Iterable[str]) -> dict[str, Any]:
    """`name.real` and `name.imag`, which are views of the complex values."""
    names = distinct([f"{name}.real", f"{name}.imag"], taken)
    return dict(zip(names, (values.real, values.imag), strict=True))


def real_parts(draws: PyTree, names: Names) -> tuple[PyTree, Names]:
    """The draws with each complex leaf as its two parts, and names that give both its labels.

    The leaves keep their order, and may have any leading axes.
    """
    if not any(map(np.iscomplexobj, leaves := jax.tree.leaves(draws))):
        return draws, names
    variables, dims = leaf_names(draws), dict(names.dims)
    result = collections.OrderedDict[str, Any]()  # JAX would sort a plain dict
    for name, leaf in zip(variables, leaves, strict=True):
        own = parts_of(name, leaf, [*variables, *result]) if np.iscomplexobj(leaf) else {name: leaf}
        result |= own
        if name in dims:
            dims |= dict.fromkeys(own, dims[name])
    return result, names._replace(dims=dims)
