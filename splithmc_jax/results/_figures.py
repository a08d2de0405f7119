"""The figures of a summary. Ranking the draws is slow, so each row is computed on demand."""

import itertools
import math
from typing import Any

import jax
import numpy as np

from .. import diagnostics
from .._support.arrays import PyTree, leaf_names
from ..diagnostics._checks import diagnose_draws, in_blocks
from ..diagnostics._series import Series
from ..targets._names import Names

_BLOCK_ENTRIES = 2**19


def _tails(prob: float) -> tuple[float, float]:
    return (1 - prob) / 2, (1 + prob) / 2


def column_names(prob: float) -> list[str]:
    ends = (f"{100 * tail:g}%" for tail in _tails(prob))
    return ["mean", "sd", *ends, "mcse_mean", "mcse_sd", "ess_bulk", "ess_tail", "r_hat"]


def figures_of(draws: np.ndarray, prob: float) -> np.ndarray:
    """A row for each of `column_names`, from draws with the axes (parameter, chain, draw)."""

    def figures(x: Series) -> list[Any]:
        values = [x.mean, x.sd, *np.quantile(x.draws, _tails(prob), axis=(1, 2))]
        return [*values, x.mcse_mean(), x.mcse_sd(), x.ess_bulk(), x.ess_tail(), x.rhat()]

    return in_blocks(figures, [draws])


def is_parameter(table: np.ndarray, is_correlation: bool) -> np.ndarray:
    """Which of a leaf's entries get a row in the summary.

    All do, except in a correlation matrix: there, only those above the diagonal that the model
    leaves free.
    """
    if not is_correlation:
        return np.ones(table.shape[2], bool)
    size = math.isqrt(table.shape[2])
    return np.triu(table.any((0, 1)).reshape(size, size), 1).ravel()


class Figures:
    """The summary's figures, with a row for each parameter that is computed on first use.

    Attributes:
        names: Each row's parameter, such as `coef[age]`.
        variables: For each row, the leaf of the draws that it is from, such as `coef`.
    """

    def __init__(
        self, draws: PyTree, names: Names, prob: float, superchains: np.ndarray | None
    ) -> None:
        variables = leaf_names(draws)
        tables = [x.reshape(*x.shape[:2], math.prod(x.shape[2:])) for x in jax.tree.leaves(draws)]
        are_correlations = map(names.is_correlation, variables)
        self._is_kept = np.concatenate([*map(is_parameter, tables, are_correlations)])
        self._tables, self._prob, self._superchains = tables, prob, superchains
        places = [(leaf, i) for leaf, x in enumerate(tables) for i in range(x.shape[2])]
        self._places = np.array(places, int).reshape(-1, 2)[self._is_kept]
        self.names = list(itertools.compress(names.entries(draws), self._is_kept))
        self.variables = np.array(variables)[self._places[:, 0]]

        self.columns = column_names(prob) + ["nested_r_hat"] * (superchains is not None)
        self._values = np.full((len(self.columns), len(self.names)), np.nan)
        self._is_known = np.zeros(len(self.names), bool)

    def of(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Each column's values in these rows."""
        wanted = np.unique(rows[~self._is_known[rows]])
        step = max(_BLOCK_ENTRIES // math.prod(self._tables[0].shape[:2]), 1)
        for start in range(0, len(wanted), step):
            self._fill(wanted[start : start + step])
        return dict(zip(self.columns, self._values[:, rows], strict=True))

    def _fill(self, rows: np.ndarray) -> None:
        draws = np.array([self._tables[leaf][..., index] for leaf, index in self._places[rows]])
        values = [*figures_of(draws, self._prob)]
        if self._superchains is not None:
            values.append(diagnostics.nested_rhat(np.moveaxis(draws, 0, 2), self._superchains))
        self._values[:, rows], self._is_known[rows] = values, True

    def worst(self, rows: np.ndarray, count: int) -> np.ndarray:
        """The `count` worst of `rows`: any that is not finite, then by R-hat and ESS in turn."""
        figures = diagnose_draws(self._tables).of(self._is_kept).of(rows)
        mean, ess, rhat = figures.mean, figures.ess, figures.rhat
        ranks = np.minimum(2 * np.argsort(np.argsort(-rhat)), 2 * np.argsort(np.argsort(ess)) + 1)
        return rows[np.argsort(np.where(np.isfinite(mean), ranks, -1), stable=True)[:count]]
