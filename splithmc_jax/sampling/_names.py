"""Names for the entries of the draws: dimensions, and the labels along them."""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from .._arrays import PyTree, leaf_names
from ..models._regression import Regression


class Names(NamedTuple):
    dims: dict[str, list[str]]  # for a variable, the names of its axes after (chain, draw)
    coords: dict[str, list[Any]]  # for such an axis, its labels

    @classmethod
    def of(cls, target: Any) -> "Names":
        if not isinstance(target, Regression):
            pairs = (getattr(target, field, ()) for field in ("_dims", "_coords"))
            return cls(*({name: list(values) for name, values in part} for part in pairs))
        columns, classes = target._labels
        coords = {"covariate": list(columns)} if columns else {}
        if target._basis.num_classes == 1:
            return cls({"coef": ["covariate"]}, coords)
        dims = {"coef": ["covariate", "class"], "intercept": ["class"]}
        return cls(dims, coords | {"class": list(classes or ())})

    def fitting(self, shapes: dict[str, tuple[int, ...]]) -> "Names":
        """Only the names that suit variables of these shapes."""
        dims = {
            name: axes
            for name, axes in self.dims.items()
            if name in shapes
            and len(axes) == len(shapes[name])
            and all(
                len(self.coords.get(a, range(n))) == n
                for a, n in zip(axes, shapes[name], strict=True)
            )
        }
        used = set(itertools.chain(*dims.values()))
        return Names(dims, {axis: labels for axis, labels in self.coords.items() if axis in used})

    def entries(self, draws: PyTree) -> list[str]:
        """A name such as `coef[age]` for each scalar, in the order of the leaves."""
        result = []
        for name, leaf in zip(leaf_names(draws), jax.tree.leaves(draws), strict=True):
            shape = np.shape(leaf)[2:]
            axes = self.dims.get(name, [""] * len(shape))
            labels = [self.coords.get(a, range(n)) for a, n in zip(axes, shape, strict=True)]
            places = (", ".join(map(str, place)) for place in itertools.product(*labels))
            result += [f"{name}[{place}]" if shape else name for place in places]
        return result
