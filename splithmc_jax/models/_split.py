"""Divide a regression's rows between targets that add up to it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._support import checks
from .._support.arrays import Array, PyTree
from ..rows._posterior import posterior_of
from ..rows.splits._lines import count_rows, row_scores
from ._regression import Regression
from .inputs._outcomes import read_numbers
from .inputs._tables import to_numpy


def _part(model: Regression, indices: Array, prior_share: float) -> Regression:
    whole, about = posterior_of(model), model._description
    posterior = dataclasses.replace(
        whole,
        rows=whole.rows.take(indices),
        row_share=whole.row_share * len(indices) / whole.rows.length,
        prior_share=whole.prior_share * prior_share,
    )
    about = dataclasses.replace(about, alternative=None, observed=None, offset=None)
    return Regression(posterior, about)


def _read_rows(rows: Any, num_rows: int) -> np.ndarray:
    """A boolean mask of the rows, given either a mask or row numbers."""
    rows = to_numpy(rows, "rows")
    if rows.dtype == bool and rows.shape == (num_rows,):
        return rows
    if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
        raise ValueError(f"rows must be row numbers, or a boolean mask of length {num_rows}.")
    for row in rows[(rows < 0) | (rows >= num_rows)][:1]:
        raise ValueError(f"rows holds {row}, but the model's rows are 0 to {num_rows - 1}.")
    return np.isin(np.arange(num_rows), rows)


def split_data(
    model: Regression,
    position: PyTree = None,
    fraction: float | None = None,
    *,
    scores: Any = None,
    rows: Any = None,
) -> tuple[Regression, Regression]:
    """Split a model into `fast` and `slow` targets, for `nested_hmc`. Their sum is the model.

    `fast` holds the prior and the top-ranking `fraction` of the rows.

    Args:
        position: Where to rank the rows, usually the mode. A logistic model ranks them by how near
            their probability is to a half, as in the paper, and other models by curvature. Pass a
            `Gaussian` to rank them as `critical_split_hmc` does, by what a linear force misses.
        scores: Your own ranking, highest first, in place of `position`.
        rows: The fast rows themselves, as numbers or a mask, in place of all the above.

    >>> model = shmc.models.logistic([-2.0, -0.1, 0.2, 3.0], [0, 1, 0, 1])
    >>> fast, slow = shmc.split_data(model, shmc.find_map(model).position, 0.5)
    """
    num_rows = posterior_of(model, "split_data").rows.length
    if rows is not None:
        if fraction is not None or scores is not None:
            raise ValueError("rows names the fast rows itself: pass no fraction or scores with it.")
        mask = _read_rows(rows, num_rows)
        return _part(model, np.flatnonzero(mask), 1.0), _part(model, np.flatnonzero(~mask), 0.0)
    if fraction is None or (position is None and scores is None):
        raise ValueError("split_data needs a fraction with a position or scores, or else rows.")
    num_fast = count_rows(fraction, num_rows)
    if scores is None:
        order: Array = jnp.argsort(-row_scores(posterior_of(model), position))
    else:
        order = (-read_numbers(scores, "scores", num_rows)).argsort(stable=True)
    return _part(model, order[:num_fast], 1.0), _part(model, order[num_fast:], 0.0)


def random_subsets(key: Any, model: Regression, num_subsets: int) -> tuple[Regression, ...]:
    """Deal the rows at random into targets for `subset_hmc`. They share the prior equally."""
    num_rows = posterior_of(model, "random_subsets").rows.length
    num_subsets = checks.count("num_subsets", num_subsets)
    if num_subsets > num_rows:
        raise ValueError(f"num_subsets is {num_subsets}, but the model has only {num_rows} rows.")
    order = jax.random.permutation(checks.key(key), num_rows)
    return tuple(_part(model, order[i::num_subsets], 1 / num_subsets) for i in range(num_subsets))
