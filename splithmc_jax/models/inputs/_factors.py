"""A grouping factor: each row's group, and the terms whose effects vary between the groups."""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Factor:
    name: str
    levels: tuple[Any, ...]
    term_names: tuple[str, ...]
    blocks: tuple[int, ...]  # the sizes of the sets of terms whose effects are correlated
    index: np.ndarray  # (rows,), among the levels. In new rows, a higher number is a new group.
    terms: np.ndarray  # (rows, terms)

    @property
    def shape(self) -> tuple[int, int]:
        """Of its effects."""
        return len(self.levels), len(self.term_names)

    def at(self, index: np.ndarray, terms: np.ndarray) -> "Factor":
        """The same factor for other rows."""
        return dataclasses.replace(self, index=index, terms=terms)

    def matrix(self) -> Any:
        """The sparse matrix from flattened effects to the rows' predictors."""
        from scipy import sparse  # it is slow to import, and few models need it

        (num_rows, size), width = self.terms.shape, np.prod(self.shape)
        columns = self.index[:, None] * size + np.arange(size)
        starts = np.arange(num_rows + 1) * size
        return sparse.csr_array((self.terms.ravel(), columns.ravel(), starts), (num_rows, width))

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """For each group, the weighted sum of its rows' outer products."""
        terms, count = self.terms.T, len(self.levels)
        sums = [[np.bincount(self.index, weights * x * y, count) for x in terms] for y in terms]
        return np.array(sums).transpose(2, 0, 1)

    def cells(self, other: "Factor") -> np.ndarray:
        """A number for each row, which rows share if they are in the same group of both factors."""
        pairs = self.index.astype(np.int64) * len(other.levels) + other.index
        return np.unique(pairs, return_inverse=True)[1]
