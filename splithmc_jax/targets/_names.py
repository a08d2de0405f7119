"""Names for the entries of the draws: dimensions, and the labels along them."""

import collections
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from .._support.arrays import PyTree, leaf_names
from ._origins import Groups, Labels


class Names(NamedTuple):
    dims: dict[str, list[str]]  # for a variable, the names of its axes after (chain, draw)
    coords: dict[str, list[Any]]  # for such an axis, its labels
    classes: list[Any] | None = None  # a regression's; a logistic model codes the second as 1

    def fitting(self, shapes: dict[str, tuple[int, ...]]) -> "Names":
        """These names, without those that do not fit variables of the given shapes.

        An axis whose name is "chain", "draw" or a variable's gets the suffix "_dim".
        """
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
    def labels(self) -> Labels:
        return Labels(tuple(self.coords.get("covariate", ())), tuple(self.classes or ()))

    @property
    def groups(self) -> Groups:
        names = (x.removeprefix("effects.") for x in self.dims if self.is_effects(x))
        return {x: (self.coords.get(x, ()), self.coords.get(f"{x}_term", ())) for x in names}

    @property
    def event(self) -> str | None:
        """A sentence that names a logistic model's event or a baseline class, or None."""
        if self.classes is None or "cutpoint" in self.coords:
            return None
        if "class" in self.coords:
            is_free = len(self.coords["class"]) == len(self.classes)
            return None if is_free else f"Each class is compared with y = {self.classes[0]!r}."
        return f"The event modelled is y = {self.classes[1]!r}, against {self.classes[0]!r}."

    def is_effects(self, variable: str) -> bool:
        """Whether `variable` holds the group effects of a formula."""
        factor = variable.removeprefix("effects.")
        return self.dims.get(variable) == [factor, f"{factor}_term"]

    def is_correlation(self, variable: str) -> bool:
        """Whether `variable` is the correlation matrix of a formula's group effects."""
        factor = variable.removeprefix("corr.")
        return self.dims.get(variable) == [f"{factor}_term", f"{factor}_other_term"]

    def entries(self, draws: PyTree) -> list[str]:
        """A name such as `coef[age]` for each scalar, in the order of the leaves."""
        pairs = zip(leaf_names(draws), jax.tree.leaves(draws), strict=True)
        return self.entries_of({name: np.shape(leaf)[2:] for name, leaf in pairs})

    def entries_of(self, shapes: dict[str, tuple[int, ...]]) -> list[str]:
        result, names = [], self.fitting(shapes)
        for name, shape in shapes.items():
            axes = names.dims.get(name, [""] * len(shape))
            labels = [names.coords.get(a, range(n)) for a, n in zip(axes, shape, strict=True)]
            places = (", ".join(map(str, place)) for place in itertools.product(*labels))
            result += [f"{name}[{place}]" if shape else name for place in places]
        return result
