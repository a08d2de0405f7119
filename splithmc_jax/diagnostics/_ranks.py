"""The normal scores of ranks. NumPy and XLA each need a way of their own to sort quickly."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._support.arrays import Array, namespace


def normal_scores(rows: Any, count: Any) -> tuple[Array, Array]:
    """Each value's normal score within its row, and the places of a row's values in rising order.

    Ties share their mean rank. Only the `count` least of a row are ranked. In NumPy that is all.
    """
    if namespace(rows) is np:
        values, order = _sort(rows)
        return _scores(values, order), order
    numbers = jax.lax.broadcasted_iota(np.int32, rows.shape, 1)
    ordered, places = jax.lax.sort_key_val(rows, numbers, is_stable=False)
    is_first = (ordered != jnp.roll(ordered, 1, 1)) | (numbers == 0)
    below = jax.lax.cummax(jnp.where(is_first, numbers, 0), 1)
    last = jax.lax.cummin(jnp.where(jnp.roll(is_first, -1, 1), numbers, count - 1), 1, reverse=True)
    above = jnp.maximum(count - 1 - last, 0)
    # Counting from the nearer end keeps the digits of a chance near 1.
    nearer = jnp.minimum(below, above) + (last - below).astype(rows.dtype) / 2
    chances = (nearer + 5 / 8) / (jnp.asarray(count, rows.dtype) + 1 / 4)
    scores = jnp.where(below < above, 1, -1) * jax.scipy.special.ndtri(chances)
    return jnp.put_along_axis(rows, places, scores, 1, inplace=False), places


@functools.lru_cache(4)
def _table(size: int) -> np.ndarray:
    """The normal scores of the ranks 1, 1½, 2, … up to `size`. Half ranks arise from ties."""
    from scipy.special import ndtri

    return ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4)).astype(np.float32)


def _sort(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's values in order, shifted and slightly rounded, and their places in the row.

    A place is stored in the low bits of its value, which is three times as fast as `argsort`.
    """
    least, most = rows.min(1, keepdims=True), rows.max(1, keepdims=True)
    values = rows - np.clip(0, least, most)  # so that the rounding makes no ties
    if not np.isfinite(most - least).all():
        values = np.nan_to_num(values, posinf=1e300, neginf=-1e300)
    values += 1e-300  # a processor may flush tinier numbers to zero, and so lose the places
    mask, bits = 2 ** (rows.shape[1] - 1).bit_length() - 1, values.view(np.int64)
    bits &= ~mask
    bits |= np.arange(rows.shape[1])
    values.sort()
    places = bits & mask
    bits ^= places
    return values, places


def _scores(ordered: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The normal scores of sorted values, in the original order. Ties share their mean rank."""
    table, size = _table(ordered.shape[1]), ordered.shape[1]
    in_order, repeats = np.tile(table[::2], len(ordered)), np.zeros(ordered.shape, bool)
    np.equal(ordered[:, 1:], ordered[:, :-1], out=repeats[:, 1:])
    if len(tied := np.flatnonzero(repeats)):
        opens = np.flatnonzero(np.diff(tied, prepend=-2) > 1)
        first, lengths = tied[opens] - 1, np.diff(opens, append=len(tied))
        in_order[first] = shared = table[2 * (first - first // size * size) + lengths]
        in_order[tied] = shared.repeat(lengths)
    scores = np.empty(ordered.shape, np.float32)
    for row, own, values in zip(scores, places, in_order.reshape(ordered.shape), strict=True):
        row[own] = values
    return scores
