"""Pack a loop's small vectors into a few stacks: XLA compiles a kernel for each array carried."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._support.arrays import STATIC, Array, PyTree, pytree


@pytree
class Stacked:
    """A tree with its vector leaves stacked by dtype. Booleans are held as integers.

    All leaves must have a leading axis of the same length.
    """

    stacks: dict[str, jax.Array]  # for each dtype, the leaves that have no other axis
    others: list[Array]
    structure: Any = dataclasses.field(metadata=STATIC)
    dtypes: tuple[np.dtype | None, ...] = dataclasses.field(metadata=STATIC)  # None for the others

    @classmethod
    def of(cls, tree: PyTree) -> "Stacked":
        leaves, structure = jax.tree.flatten(tree)
        rows: dict[str, list[Array]] = {}
        for leaf in leaves:
            if leaf.ndim == 1:
                rows.setdefault(name := _held_as(leaf.dtype), []).append(leaf.astype(name))
        stacks = {name: jnp.stack(group) for name, group in rows.items()}
        dtypes = tuple(leaf.dtype if leaf.ndim == 1 else None for leaf in leaves)
        return cls(stacks, [leaf for leaf in leaves if leaf.ndim > 1], structure, dtypes)

    @property
    def tree(self) -> PyTree:
        rows, others = {name: iter(x) for name, x in self.stacks.items()}, iter(self.others)
        return self.structure.unflatten(
            next(others) if dtype is None else next(rows[_held_as(dtype)]).astype(dtype)
            for dtype in self.dtypes
        )


def _held_as(dtype: np.dtype) -> str:
    return "int32" if dtype.kind == "b" else dtype.name
