"""Read what comes with each row: labels, counts, weights and offsets."""

import itertools
from typing import Any

import jax
import numpy as np

from ..._support import checks, hosts
from ..._support.arrays import Array, is_traced
from ._places import row_name
from ._tables import (
    declared_levels,
    describe_fault,
    is_frame,
    is_missing,
    is_real,
    to_numbers,
    to_numpy,
)
from ._text import composed, difference, listed, look_alikes

MAX_CLASSES = 10_000
_DECLARE = "List the labels from lowest to highest in `classes`, or make y an ordered categorical."


def _per_row(data: Any, name: str, num_rows: int, *, matrix: bool = False) -> Any:
    array = jax.numpy.asarray(data) if is_traced(data) else to_numpy(data, name)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1 and not (matrix and array.ndim == 2):
        raise ValueError(f"{name} must have one value for each row, but has shape {array.shape}.")
    if len(array) != num_rows:
        raise ValueError(f"X has {num_rows} rows, but {name} has {len(array)}.")
    return array


def _refuse(faulty: Array, values: Array, message: str) -> None:
    for row in np.flatnonzero(faulty)[:1]:
        raise ValueError(f"{message}, but {row_name(row)} is {values[row]:g}.")


def read_numbers(data: Any, name: str, num_rows: int, *, matrix: bool = False) -> Array:
    array = _per_row(data, name, num_rows, matrix=matrix)
    if is_traced(array):
        return array
    array = to_numbers(array, name).astype(np.float64)
    for place in np.argwhere(~np.isfinite(array))[:1]:
        fault = describe_fault(array[tuple(place)])
        raise ValueError(f"{name} has {fault} in {row_name(place[0])}.")
    return array


def _is_single(data: Any) -> bool:
    return np.isscalar(data) or getattr(data, "ndim", None) == 0


def read_option(data: Any, name: str, num_rows: int) -> Any:
    """A number for each row, given either that or one number for all. None stays None."""
    if data is None:
        return None
    if _is_single(data):
        data = (jax.numpy if is_traced(data) else np).full(num_rows, data)
    return read_numbers(data, name, num_rows)


def read_kept(data: Any, name: str, is_kept: np.ndarray) -> Array:
    """`read_option` for the kept rows only. The dropped rows may have missing values."""
    if not _is_single(data):
        data = _per_row(data, name, len(is_kept))[is_kept]
    return read_option(data, name, int(is_kept.sum()))


def read_weights(data: Any, num_rows: int) -> Array:
    weights = read_option(data, "weights", num_rows)
    if weights is None:
        return np.ones(num_rows)
    if not is_traced(weights):
        _refuse(weights < 0, weights, "weights cannot be negative")
    return weights


def check_counts(counts: Array, name: str) -> Array:
    if not is_traced(counts):
        _refuse(counts < 0, counts, f"{name} holds counts, which cannot be negative")
        _refuse(counts % 1 != 0, counts, f"{name} holds counts, which cannot be fractional")
    return counts


def read_successes(y: Any, trials: Any, num_rows: int) -> tuple[Array, Array]:
    successes = check_counts(read_numbers(y, "y", num_rows), "y")
    trials = check_counts(read_option(trials, "trials", num_rows), "trials")
    if not is_traced(successes, trials):
        _refuse(successes > trials, successes, "y counts successes, which cannot exceed trials")
    return successes, trials


def read_labels(
    y: Any, num_rows: int, classes: Any, *, binary: bool, local: bool
) -> tuple[Array, tuple[Any, ...]]:
    """Each row's index among the classes, and the classes: as given, or else in sorted order."""
    labels = _per_row(y, "y", num_rows)
    if classes is not None:
        classes = list(itertools.islice(classes, MAX_CLASSES + 1))
        _refuse_too_many(classes)
        classes = tuple(np.asarray(classes, object).tolist())
        classes = tuple(map(_plain, classes))
        if len(set(classes)) != len(classes) or len(classes) < 2 or (binary and len(classes) > 2):
            wanted = "two" if binary else "at least two"
            raise ValueError(f"classes must list {wanted} distinct labels, not {listed(classes)}.")
    if is_traced(labels):
        if classes is None and not binary:
            raise ValueError("Traced labels must be encoded as 0…J−1: pass classes=range(J).")
        return labels, classes or (0, 1)
    found, codes = _distinct(labels)
    everywhere = sorted({x for part in hosts.gather(found) for x in part}) if local else found
    if classes is None:
        classes = _infer_classes(everywhere, binary)
        _refuse_too_many(classes)
        _warn_of_doubtful(classes, declared_levels(y), binary)
    places = {label: place for place, label in enumerate(classes)}
    for position, label in enumerate(found):
        if label not in places:
            row = np.argmax(codes == position)
            raise ValueError(
                f"y has {label!r} in {row_name(row)}, which is not in {listed(classes)}."
            )
    return np.array([places[label] for label in found], np.int32)[codes], classes


def _refuse_too_many(classes: Any) -> None:
    if len(classes) > MAX_CLASSES:
        raise ValueError(
            f"y has over {MAX_CLASSES:,} classes, which is the limit. If it is a measurement or a "
            "count, use another family."
        )


def read_ranks(y: Any, num_rows: int, classes: Any) -> tuple[Array, tuple[Any, ...]]:
    """`read_labels` for ordered classes. The alphabet's order is seldom the one that is meant."""
    classes = declared_order(y) if classes is None else classes
    codes, found = read_labels(y, num_rows, classes, binary=False, local=False)
    if classes is None and len(found) > 2 and isinstance(found[0], str):
        raise ValueError(f"y holds text, which has no order: {listed(found)}. {_DECLARE}")
    return codes, found


def declared_order(y: Any) -> list[Any] | None:
    """The order of levels that a categorical y declares, or None if y is not categorical.

    An unordered categorical counts only if someone must have listed its levels. With three or more
    text labels, alphabetical order is refused, and the order of first occurrence gets a warning.
    """
    y = y[y.columns[0]] if is_frame(y) and y.shape[1] == 1 else y
    levels = declared_levels(y)
    if levels is None or getattr(y.dtype, "ordered", True) or len(levels) < 3:
        return levels
    if isinstance(levels[0], str) and levels == sorted(levels, key=str):
        if all(level.isdigit() for level in levels) and levels == sorted(levels, key=int):
            return levels
        raise ValueError(
            f"y is an unordered categorical with its labels in alphabetical order: "
            f"{listed(levels)}. {_DECLARE}"
        )
    if isinstance(levels[0], str) and levels == list(y.unique()):
        checks.warn(
            "y is an unordered categorical, so its labels are taken in the order in which they "
            f"first occur: {listed(levels)}. {_DECLARE}"
        )
    return levels


def _warn_of_doubtful(classes: tuple[Any, ...], levels: list[Any] | None, binary: bool) -> None:
    if pair := look_alikes(classes):
        checks.warn(
            f"The labels {pair[0]!r} and {pair[1]!r} of y {difference(pair)}, and are "
            "taken as two classes. Clean them, or list them in `classes` if that is meant."
        )
    declared = tuple(filter(set(classes).__contains__, map(_plain, levels or ())))
    if len(declared) == len(classes) and declared != classes:
        effect = f"{classes[1]!r} is the event" if binary else f"the order is {listed(classes)}"
        checks.warn(
            f"y declares the order {listed(declared)}, but labels are taken in sort order, so "
            f"{effect}. Pass classes={declared!r} to follow the declared order."
        )


def _plain(label: Any) -> Any:
    label = composed(label.item() if isinstance(label, np.generic) else label)
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _distinct(labels: np.ndarray) -> tuple[list[Any], np.ndarray]:
    if is_real(labels) and labels.dtype.kind not in "biu":
        labels = np.asarray(read_numbers(labels, "y", len(labels)))
    elif labels.dtype == object:
        for row in [i for i, item in enumerate(labels) if is_missing(item)][:1]:
            raise ValueError(f"y has a missing value in {row_name(row)}.")
    if labels.dtype.kind in "biuf":  # two labels are the usual case, and need no sort
        ends = np.unique([labels.min(), labels.max()])
        if ((is_last := labels == ends[-1]) | (labels == ends[0])).all():
            return [_plain(label) for label in ends], is_last.view(np.int8) * (len(ends) - 1)
    try:
        found, codes = np.unique(labels, return_inverse=True)
    except TypeError:
        mixed = listed(tuple(dict.fromkeys(labels)))
        raise TypeError(f"y mixes labels of different types: {mixed}.") from None
    plain = [_plain(label) for label in found]
    if len(set(plain)) == len(plain):
        return plain, codes
    # Merge the labels that differ only in Unicode form.
    found, merged = np.unique(np.array(plain, object), return_inverse=True)
    return found.tolist(), merged[codes]


def _infer_classes(found: list[Any], binary: bool) -> tuple[Any, ...]:
    if len(found) == 1:
        if binary and isinstance(found[0], bool):
            return (False, True)
        if binary and found[0] == 0:  # the lower label of every coding that has a 0
            return (0, 1)
        raise ValueError(
            f"y has only one label, {found[0]!r}, which could be either class. "
            "List the labels in order, as in classes=(0, 1)."
        )
    if binary and len(found) > 2:
        raise ValueError(
            f"logistic needs two labels, but y has {len(found)}: {listed(found)}. Look for stray "
            "spaces or capitals. For more classes use multinomial or ordinal, for a measurement "
            "use linear, and for counts pass trials."
        )
    if not binary and any(isinstance(label, float) for label in found):
        raise ValueError(
            f"y looks continuous, with {len(found)} labels: {listed(found)}. "
            "If these are classes, list them in `classes`."
        )
    return tuple(found)
