"""Names for the entries of the draws: dimensions, and the labels along them."""

import collections
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from .._support.arrays import PyTree, leaf_names
from ..models._imported import ImportedModel, contents_of
from ..models._regression import Regression, description_of, posterior_of


class Names(NamedTuple):
    dims: dict[str, list[str]]  # for a variable, the names of its axes after (chain, draw)
    coords: dict[str, list[Any]]  # for such an axis, its labels
    classes: list[Any] | None = None  # a regression's, of which a logistic model's second is 1

    @classmethod
    def of(cls, target: Any) -> "Names":
        if isinstance(target, ImportedModel):
            pairs = contents_of(target).dims, contents_of(target).coords
            dims, coords = ({name: list(values) for name, values in part} for part in pairs)
            return cls(dims, coords)
        if not isinstance(target, Regression):
            return cls({}, {})
        columns, classes = description_of(target).labels
        coords = {"covariate": list(columns)} if columns else {}
        if posterior_of(target).basis.num_classes == 1:
            return cls({"coef": ["covariate"]}, coords, list(classes) if classes else None)
        dims = {"coef": ["covariate", "class"], "intercept": ["class"]}
        return cls(dims, coords | {"class": list(classes or ())}, list(classes or ()))

    def fitting(self, shapes: dict[str, tuple[int, ...]]) -> "Names":
        """Only the names that suit variables of these shapes, and that clash with no other."""
        sizes = {axis: len(labels) for axis, labels in self.coords.items()}
        taken = collections.defaultdict(str, dict.fromkeys(("chain", "draw", *shapes), "_dim"))
        dims = {}
        for name, axes in self.dims.items():
            if name in shapes and len(axes) == len(set(axes)) == len(shapes[name]):
                pairs = zip(axes, shapes[name], strict=True)
                if all(sizes.setdefault(axis, size) == size for axis, size in pairs):
                    dims[name] = [axis + taken[axis] for axis in axes]
        used = set(itertools.chain(*dims.values()))
        coords = {axis + taken[axis]: labels for axis, labels in self.coords.items()}
        return self._replace(dims=dims, coords={a: x for a, x in coords.items() if a in used})

    @property
    def event(self) -> str | None:
        """A sentence on what a logistic model's probability is of."""
        if self.classes is None or "class" in self.coords:
            return None
        return f"The event modelled is y = {self.classes[1]!r}, against {self.classes[0]!r}."

    def entries(self, draws: PyTree) -> list[str]:
        """A name such as `coef[age]` for each scalar, in the order of the leaves."""
        pairs = zip(leaf_names(draws), jax.tree.leaves(draws), strict=True)
        shapes = {name: np.shape(leaf)[2:] for name, leaf in pairs}
        result, names = [], self.fitting(shapes)
        for name, shape in shapes.items():
            axes = names.dims.get(name, [""] * len(shape))
            labels = [names.coords.get(a, range(n)) for a, n in zip(axes, shape, strict=True)]
            places = (", ".join(map(str, place)) for place in itertools.product(*labels))
            result += [f"{name}[{place}]" if shape else name for place in places]
        return result


def observed_data(target: Any) -> dict[str, np.ndarray]:
    if isinstance(target, Regression) and (y := description_of(target).observed) is not None:
        return {"y": np.array(y)}
    return jax.device_get(contents_of(target).observed) if isinstance(target, ImportedModel) else {}
