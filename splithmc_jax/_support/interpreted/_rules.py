"""JAX's common operations in NumPy.

Every array has one more axis at its end: a lane for each row, or one lane that all rows share.
So NumPy's inner loops are long, however small a model's own arrays are. A rule that meets a form
which it does not cover raises `NotImplementedError`.
"""

import functools
import string
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode as Mode
from numpy import ndarray

Axes = Sequence[int]

_LONG_SUM = 64  # NumPy adds along a leading axis one by one, which loses digits in float32


def _require(is_covered: Any) -> None:
    if not is_covered:
        raise NotImplementedError


def _divide(x: ndarray, y: ndarray) -> ndarray:
    _require(x.dtype.kind == "f")
    return x / y


def _integer_pow(x: ndarray, *, y: int) -> ndarray:
    _require(0 < abs(y) <= 8)
    power = functools.reduce(np.multiply, [x] * abs(y))
    return power if y > 0 else 1 / power


def _convert(x: ndarray, *, new_dtype: np.dtype) -> ndarray:
    _require(x.dtype.kind != "f" or new_dtype.kind in "fb")  # XLA saturates, and NumPy does not
    return x.astype(new_dtype, copy=False)


def _select(which: ndarray, *cases: ndarray) -> ndarray:
    _require(which.dtype == bool and len(cases) == 2)
    return np.where(which, cases[1], cases[0])


def _sum(x: ndarray, *, axes: Axes) -> ndarray:
    is_long = x.dtype.kind == "f" and sum(x.shape[axis] for axis in axes) > _LONG_SUM
    return x.sum(tuple(axes), np.float64 if is_long else x.dtype)


def _reduction(function: np.ufunc) -> Callable[..., ndarray]:
    def reduce(x: ndarray, *, axes: Axes) -> ndarray:
        _require(x.size)
        return function.reduce(x, tuple(axes))

    return reduce


def _cumsum(x: ndarray, *, axis: int, reverse: bool) -> ndarray:
    return np.flip(np.flip(x, axis).cumsum(axis), axis) if reverse else x.cumsum(axis)


def _dot(
    x: ndarray, y: ndarray, *, dimension_numbers: Any, preferred_element_type: Any = None
) -> Any:
    """Not by BLAS, in which a row's last digits depend on its place among the others."""
    _require(x.dtype == y.dtype == (preferred_element_type or x.dtype))
    (summed, summed_too), (batch, batch_too) = dimension_numbers
    first, second = string.ascii_lowercase[: x.ndim - 1], [*string.ascii_uppercase[: y.ndim - 1]]
    for own, other in zip((*summed, *batch), (*summed_too, *batch_too), strict=True):
        second[other] = first[own]
    free = [name for name in (*first, *second) if (name in first) != (name in second)]
    result = "".join([first[axis] for axis in batch] + free)
    return np.einsum(f"{first}...,{''.join(second)}...->{result}...", x, y, order="C")


def _broadcast(x: ndarray, *, shape: Axes, broadcast_dimensions: Axes) -> ndarray:
    _require(sorted(broadcast_dimensions) == list(broadcast_dimensions))
    sizes = dict(zip(broadcast_dimensions, x.shape[:-1], strict=True))
    x = x.reshape(*(sizes.get(axis, 1) for axis in range(len(shape))), x.shape[-1])
    return x if x.shape[:-1] == shape else np.broadcast_to(x, (*shape, x.shape[-1]))


def _iota(*, dtype: np.dtype, shape: Axes, dimension: int) -> ndarray:
    return np.indices(shape, dtype)[dimension, ..., None]


def _slice(x: ndarray, *, start_indices: Axes, limit_indices: Axes, strides: Any = None) -> ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * len(start_indices)))]


def _pad(x: ndarray, fill: ndarray, *, padding_config: Any) -> ndarray:
    """A negative amount crops."""
    shape, places, kept = [], [], []
    for size, (low, high, gap) in zip(x.shape[:-1], padding_config, strict=True):
        end = max(low, 0) + size + gap * max(size - 1, 0)
        shape.append(end + max(high, 0))
        places.append(slice(max(low, 0), end, gap + 1))
        kept.append(slice(max(-low, 0), end + high))
    padded = np.full((*shape, max(x.shape[-1], len(fill))), fill)
    padded[tuple(places)] = x
    return padded[tuple(kept)]


def _in_all_lanes(*arrays: ndarray) -> list[ndarray]:
    lanes = max(x.shape[-1] for x in arrays)
    return [x if x.shape[-1] == lanes else x.repeat(lanes, -1) for x in arrays]


def _places(x: ndarray, indices: ndarray, axes: Axes) -> tuple[ndarray, tuple, ndarray]:
    """A view with the indexed axes first, the nearest places in it, and which lie outside it."""
    _require(indices.shape[-1] == 1 and x.size and indices.dtype.kind == "i")
    view = np.moveaxis(x, axes, range(len(axes)))
    nearest = indices[..., 0].clip(0, np.array(view.shape[: len(axes)]) - 1)
    return view, tuple(np.moveaxis(nearest, -1, 0)), (nearest != indices[..., 0]).any(-1)


def _gather(
    x: ndarray,
    indices: ndarray,
    *,
    dimension_numbers: Any,
    slice_sizes: Axes,
    mode: Mode,
    fill_value: Any = None,
) -> ndarray:
    whole, dropped, axes, batch, _ = dimension_numbers
    sizes = [1 if axis in axes else size for axis, size in enumerate(x.shape[:-1])]
    _require(sorted(axes) == list(dropped) and sizes == list(slice_sizes) and not batch)
    view, places, is_outside = _places(x, indices, axes)
    taken = view[places]
    if mode == Mode.FILL_OR_DROP and is_outside.any():
        taken = np.where(is_outside[(..., *[None] * (len(whole) + 1))], fill_value, taken)
    return np.moveaxis(taken, range(indices.ndim - 2, taken.ndim - 1), whole)


def _scatter_add(
    x: ndarray, indices: ndarray, updates: ndarray, *, dimension_numbers: Any, mode: Mode
) -> ndarray:
    whole, dropped, axes, batch, _ = dimension_numbers
    x, updates = _in_all_lanes(x, updates)
    view, places, is_outside = _places(x := x.copy(), indices, axes)
    updates = np.moveaxis(updates, whole, range(indices.ndim - 2, updates.ndim - 1))
    is_whole = updates.shape[indices.ndim - 2 :] == view.shape[len(axes) :]
    _require(sorted(axes) == list(dropped) and is_whole and not batch)
    is_kept = ~is_outside | (mode == Mode.CLIP)
    np.add.at(view, tuple(place[is_kept] for place in places), updates[is_kept])
    return x


def _special(name: str, x: ndarray) -> ndarray:
    from scipy import special  # it is slow to import

    return getattr(special, name)(x)


def _plain(function: np.ufunc) -> Callable[..., ndarray]:
    return lambda *arrays: function(*arrays)  # which takes no parameters


_SAME_NAME = "abs add ceil cos cosh exp expm1 floor log log1p sign sin sinh sqrt square tan tanh"
_OTHER_NAME = """add_any:add and:bitwise_and atan:arctan eq:equal ge:greater_equal gt:greater
    is_finite:isfinite le:less_equal lt:less max:maximum min:minimum mul:multiply ne:not_equal
    neg:negative not:invert or:bitwise_or pow:power sub:subtract xor:bitwise_xor"""
_NAMES = [(x, x) for x in _SAME_NAME.split()] + [x.split(":") for x in _OTHER_NAME.split()]

RULES: dict[str, Callable[..., Any]] = {
    **{name: _plain(getattr(np, function)) for name, function in _NAMES},
    **dict.fromkeys(("copy", "stop_gradient"), lambda x: x),
    "digamma": functools.partial(_special, "digamma"),
    "lgamma": functools.partial(_special, "gammaln"),
    "optimization_barrier": lambda *arrays: arrays,
    "div": _divide,
    "integer_pow": _integer_pow,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "convert_element_type": _convert,
    "select_n": _select,
    "reduce_sum": _sum,
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_or": _reduction(np.bitwise_or),
    "cumsum": _cumsum,
    "dot_general": _dot,
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
    "reshape": lambda x, *, new_sizes: x.reshape(*new_sizes, x.shape[-1]),
    "squeeze": lambda x, *, dimensions: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, *, permutation: x.transpose(*permutation, -1),
    "rev": lambda x, *, dimensions: np.flip(x, tuple(dimensions)),
    "slice": _slice,
    "pad": _pad,
    "concatenate": lambda *parts, dimension: np.concatenate(_in_all_lanes(*parts), dimension),
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "stack": lambda *parts, axis: np.stack(_in_all_lanes(*parts), axis),
    "unstack": lambda x, *, axis: list(np.moveaxis(x, axis, 0)),
    "gather": _gather,
    "scatter-add": _scatter_add,
}
# Parameters that change no value. With any other that a rule does not take, it does not apply.
_HINTS = """indices_are_sorted out_sharding precision sharding unique_indices update_consts
    update_jaxpr weak_type"""
HINTS = frozenset(_HINTS.split())
