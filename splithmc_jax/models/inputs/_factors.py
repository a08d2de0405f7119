"""A grouping factor: each row's group, and the terms whose effects vary between the groups."""

import dataclasses
from typing import Any

import numpy as np

from ..._support.arrays import Array


@dataclasses.dataclass(frozen=True, eq=False)
class GroupFactor:
    name: str
    levels: tuple[Any, ...]
    term_names: tuple[str, ...]
    blocks: tuple[int, ...]  # the sizes of the sets of terms whose effects are correlated
    index: np.ndarray  # (rows,), among the levels. In new rows, a higher number is a new group.
    terms: np.ndarray  # (rows, terms)
    origin: np.ndarray | None = None  # turns the effects of centred terms into those as written

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the factor's effects: (groups, terms)."""
        return len(self.levels), len(self.term_names)

    def at(self, index: np.ndarray, terms: np.ndarray) -> "GroupFactor":
        """The same factor for other rows."""
        return dataclasses.replace(self, index=index, terms=terms)

    def centred(self, weights: np.ndarray) -> "GroupFactor":
        """The factor with each slope's column centred, if zero lies outside the column's range.

        An intercept at zero is then an extrapolation, and nearly a function of the slope. Only
        slopes that are correlated with the intercept can be moved without changing the model.
        """
        sets = np.repeat(np.arange(len(self.blocks)), self.blocks)
        is_intercept = np.equal(self.term_names, "Intercept")
        is_slope = np.isin(sets, sets[is_intercept]) & ~is_intercept
        is_slope &= (self.terms.min(0) > 0) | (self.terms.max(0) < 0)
        if not is_slope.any():
            return self
        means = np.average(self.terms, 0, weights) * is_slope
        origin = np.eye(len(means)) - np.outer(is_intercept, means)
        return dataclasses.replace(self, terms=self.terms - means, origin=origin)

    def matrix(self) -> Any:
        """The sparse matrix from flattened effects to the rows' predictors."""
        from scipy import sparse  # it is slow to import, and few models need it

        (num_rows, size), width = self.terms.shape, np.prod(self.shape)
        columns = self.index[:, None] * size + np.arange(size)
        starts = np.arange(num_rows + 1) * size
        return sparse.csr_array((self.terms.ravel(), columns.ravel(), starts), (num_rows, width))

    def gram(self, weights: Array) -> Array:
        """Each group's Gram matrix: the weighted sum of the outer products of its rows' terms."""
        terms, count = self.terms.T, len(self.levels)
        sums = [[np.bincount(self.index, weights * x * y, count) for x in terms] for y in terms]
        return np.array(sums).transpose(2, 0, 1)

    def cells(self, other: "GroupFactor") -> np.ndarray:
        """A cell number for each row. Rows share one if they share a group in both factors."""
        pairs = self.index.astype(np.int64) * len(other.levels) + other.index
        return np.unique(pairs, return_inverse=True)[1]
