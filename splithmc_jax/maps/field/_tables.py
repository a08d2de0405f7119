"""Interpolate the parts' tables between the modes.

A table is always a mixture of its values at the modes, so the work is on matrices with a row for
each mode. An error counts by how far it moves a whitened draw. Terms, and combinations of them,
that matter less than `TABLE_ERROR` are left out.

Down a neck, an error must shrink as fast as the widths do. So modes at the neck's end are fitted
first, and what the other modes add to that is multiplied by a gate.
"""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._rules import FIELD
from ._layer import Features, Links, Lookup, Part, Widths, colored, whitened
from ._tails import Neck

_MOST_TERMS, _MOST_DEGREE = 800, 9  # limits on the candidate polynomial terms
_MOST_CHOSEN = 64
_MOST_NARROWING = 30.0  # a cap on the narrowing that raises a mode's weight
_LEAST_GATE = 0.2  # modes behind a gate count for more, until it is this far closed


class ModeSet(NamedTuple):
    """The values of the scales at which modes were found. The first is the centre."""

    sds: np.ndarray  # (k,)
    necks: list[Neck]
    scales: np.ndarray = np.zeros(0)  # (modes, k)
    importance: np.ndarray = np.zeros(0)

    def slices(self) -> list[list[Neck]]:
        """Each set of necks at whose ends some modes may lie, from all of them to none."""
        counts = range(len(self.necks), -1, -1)
        return [list(x) for count in counts for x in itertools.combinations(self.necks, count)]


class _Slot(NamedTuple):
    """One table of one part, and a square root of the errors' metric over its modes."""

    place: int
    name: str
    sketch: np.ndarray  # (modes, modes)


def _with_table(parts: tuple[Part, ...], place: int, name: str, table: Lookup) -> tuple[Part, ...]:
    changes: Any = {name: table}
    new = dataclasses.replace(parts[place], **changes)
    return (*parts[:place], new, *parts[place + 1 :])


def _tables(parts: tuple[Part, ...]) -> list[tuple[int, str, Lookup]]:
    pairs = ((place, item) for place, part in enumerate(parts) for item in vars(part).items())
    return [(place, name, value) for place, (name, value) in pairs if isinstance(value, Lookup)]


def _slots(parts: tuple[Part, ...], rng: np.random.Generator) -> list[_Slot]:
    """A slot for each table, which measures how much the table's differences between modes matter.

    A draw at the first mode is whitened with that one table taken from each other mode in turn.
    """
    central, (count, size) = parts, parts[0].table.values.shape
    for place, name, table in _tables(parts):
        central = _with_table(
            central, place, name, Lookup(np.ones((count, 1)), table.values[..., :1, :])
        )
    noise, slots, features = np.tile(rng.normal(size=(2, 1, size)), (count, 1)), [], np.eye(count)
    for place, name, table in _tables(parts):
        mixed = _with_table(central, place, name, table)
        # The sketch must be linear in the table, and links are linear only on the way back.
        there, back = (central, mixed) if isinstance(parts[place], Links) else (mixed, central)
        if isinstance(parts[place], Widths) or name == "log_share":
            errors = table.values * 2
        else:
            errors = np.hstack(
                [whitened(back, features, colored(there, features, u)[0]) for u in noise]
            )
        errors = (errors - errors[0]) / math.sqrt(2)
        values, axes = np.linalg.eigh(errors @ errors.T)
        slots.append(_Slot(place, name, axes * np.sqrt(np.maximum(values, 0))))
    return slots


def _all_degrees(count: int) -> np.ndarray:
    most = max(x for x in range(2, _MOST_DEGREE + 1) if math.comb(count + x, x) <= _MOST_TERMS)
    terms = (itertools.combinations_with_replacement(range(count), n) for n in range(most + 1))
    return np.array([[x.count(i) for i in range(count)] for x in itertools.chain(*terms)], float)


def _choose_terms(
    terms: np.ndarray, data: np.ndarray, degrees: np.ndarray
) -> tuple[list[int], float]:
    """Choose terms by forward selection on the leave-one-out error. Return them and that error.

    A term may enter only after those just below it in degree, since high degrees alone would
    wiggle.
    """
    totals = degrees.sum(1)
    is_below = (degrees[:, None] >= degrees[None]).all(2) & (totals[:, None] == totals + 1)
    chosen, errors, leverages = list[int](), [], np.zeros(len(terms))
    while len(chosen) < min(len(terms) / 2, len(degrees), _MOST_CHOSEN):
        is_open = is_below[:, chosen].sum(1) == is_below.sum(1)
        is_open[chosen] = False
        units = terms[:, is_open] / (np.linalg.norm(terms[:, is_open], axis=0) + 1e-150)
        best = ((units.T @ data) ** 2).sum(1).argmax()
        unit, chosen = units[:, best], [*chosen, np.flatnonzero(is_open)[best]]
        terms, data = (x - np.outer(unit, unit @ x) for x in (terms, data))
        leverages += unit**2
        errors.append(np.sum((data**2).sum(1) / np.maximum(1 - leverages, 0.1) ** 2))
        if errors[-1] < FIELD.table_error:
            break
    return chosen[: np.argmin(errors) + 1], min(errors)


class _Fit(NamedTuple):
    """A fitted table. At given scales it is features·mixing·shares·(the values at the modes)."""

    mixing: np.ndarray  # (features, rank)
    shares: np.ndarray  # (rank, modes)


def _regression(
    columns: np.ndarray, weights: np.ndarray, left: np.ndarray, sketch: np.ndarray
) -> _Fit:
    """Regress what is `left` of the modes' values on the columns, at the least rank that will do.

    The first column is always kept, and combinations of the columns only if they matter.
    """
    columns, left = weights[:, None] * columns, weights[:, None] * left
    first = columns[:, 0] / np.sum(columns[:, 0] ** 2) @ left
    solver, left = np.linalg.pinv(columns, 1e-5), left - np.outer(columns[:, 0], first)
    axes, sizes, _ = np.linalg.svd(columns @ solver @ left @ sketch, full_matrices=False)
    axes = axes[:, np.cumsum(sizes[::-1] ** 2)[::-1] > FIELD.table_error / 4]
    return _Fit(
        np.c_[np.arange(len(solver)) == 0, solver @ axes], np.vstack([first, axes.T @ left])
    )


def _fit_slices(
    design: ModeSet, bare: Features, slots: list[_Slot]
) -> tuple[Features, list[_Fit], float]:
    """The features that are needed, a fit for each slot, and the error over all the modes."""
    scales, every = design.scales, _all_degrees(len(design.sds))
    lefts, fits = [np.eye(len(scales)) for _ in slots], [list[_Fit]() for _ in slots]
    degrees, gates = list[np.ndarray](), list[np.ndarray]()
    for ended in design.slices():
        places = [neck.place for neck in ended]
        if not (is_in := np.isclose(scales[:, places], [neck.end for neck in ended]).all(1)).any():
            continue
        own = every[~every[:, places].any(1)]
        is_gated = np.ones(own.shape)
        is_gated[:, places] = 0
        terms: Any = dataclasses.replace(bare, degrees=own, is_gated=is_gated)(scales)[
            :, : len(own)
        ]
        weights = np.sqrt(is_in * design.importance / (is_in @ design.importance))
        weights /= np.clip(terms[:, 0], _LEAST_GATE, 1)
        data = np.hstack([left @ slot.sketch for left, slot in zip(lefts, slots, strict=True)])
        columns, data = ((weights[:, None] * x)[is_in] for x in (terms, data))
        chosen, error = _choose_terms(columns, data, own)
        for left, slot, parts in zip(lefts, slots, fits, strict=True):
            parts.append(fit := _regression(terms[:, chosen], weights, left, slot.sketch))
            left -= terms[:, chosen] @ fit.mixing @ fit.shares
        degrees, gates = [*degrees, own[chosen]], [*gates, is_gated[chosen]]
    features = dataclasses.replace(bare, degrees=np.vstack(degrees), is_gated=np.vstack(gates))
    unused = np.zeros((2 * len(design.sds), 0))
    joined = [
        _Fit(block_diag(*(x.mixing for x in own), unused), np.vstack([x.shares for x in own]))
        for own in fits
    ]
    return features, joined, error


def interpolated(
    parts: tuple[Part, ...], design: ModeSet, rng: np.random.Generator
) -> tuple[Features, tuple[Part, ...], float]:
    """Interpolate the tables of `exact_parts`. Return the features, the parts and the error.

    The error is in |u|², for a whitened draw u.
    """
    (count,), places = design.sds.shape, [neck.place for neck in design.necks]
    (mouths, rates), none = np.zeros((2, count)), np.zeros((0, count))
    mouths[places] = [neck.mouth for neck in design.necks]
    rates[places] = [neck.rate for neck in design.necks]
    reach = np.minimum(5 * design.sds, FIELD.longest_reach)
    bare, logs = Features(design.scales[0], reach, mouths, rates, none, none), parts[0].table.values
    ramps = [x for place in places for x in (place, count + place)]
    closing = np.reshape([neck.shares for neck in design.necks], (-1, logs.shape[1]))
    level = dataclasses.replace(
        parts[0].table, values=logs - bare(design.scales)[:, ramps] @ closing
    )
    # Where the widths are narrower than at the centre, an error counts for more.
    narrowing = np.exp(2 * (level.values[0] - level.values)).mean(1)
    design = design._replace(
        importance=design.importance * np.clip(narrowing, 1, _MOST_NARROWING**2)
    )
    slots = _slots(parts := (Widths(level), *parts[1:]), rng)
    features, fits, error = _fit_slices(design, bare, slots)
    for slot, (mixing, shares) in zip(slots, fits, strict=True):
        values = shares @ getattr(parts[slot.place], slot.name).values
        if slot.place == 0:
            mixing = np.c_[mixing, np.eye(len(mixing))[:, len(features.degrees) :][:, ramps]]
            values = np.r_[values, closing]
        parts = _with_table(parts, slot.place, slot.name, Lookup(mixing, values))
    return features, parts, error
