"""The draws of every set, filled in as the sets finish. docs/saving.md gives the file format."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._support import checks
from ..._support.arrays import PyTree
from ...adaptation._state import Tuning
from ...formats._files import Format
from ...formats._labels import decode_labels, encode_labels
from ...formats._maps import plain, unpack_tuning
from ...formats._trees import build_tree, describe_tree
from ...targets._names import Names
from .. import _saved
from ._alignment import Form, align

FORMAT = Format("saved result", "sets_version", 2, _saved.FORMAT.advice)
# In full, the statistics of a small model would take more memory than its draws.
DRAW_STATS = {"lp": "f4", "diverging": "?"}
MEAN_STATS = ("acceptance_rate", "n_steps", "gradient_cost", "step_size")  # one number for a set
COSTS = {"warmup": ("warmup_seconds", "warmup_gradients"), "sampling": ("seconds", "gradients")}
_FIGURES = ("ess", "rhat", "ok", *COSTS["warmup"], *COSTS["sampling"], *MEAN_STATS)


class SetFit(NamedTuple):
    """All that is known of one set."""

    leaves: list[np.ndarray]  # (chain, draw, ...)
    stats: dict[str, np.ndarray]  # `DRAW_STATS`, as (chain, draw)
    figures: dict[str, Any]  # a number for each of `_FIGURES`
    tuning: Tuning
    notes: tuple[str, ...]  # the set's warnings


def _blank(dtype: Any) -> float:
    return np.nan if jax.numpy.issubdtype(dtype, np.inexact) else 0


def _costs_of_version_1(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The cost figures that a version 1 file lacks. Only the draws' own gradients can be known."""
    own = arrays["figures.gradient_cost"] * math.prod(arrays["stats.lp"].shape[1:])
    return {"figures.gradients": own} | {f"figures.{x}": own * np.nan for x in COSTS["warmup"]}


class Store:
    """All sets' results, in arrays with a leading axis of sets.

    An entry that has no draws is NaN, or zero if its dtype has no NaN, once the store is `closed`.
    """

    def __init__(
        self, example: PyTree, forms: Sequence[Form | None], num_chains: int, num_draws: int
    ) -> None:
        """Allocate the arrays.

        `example` gives a draw's tree and dtypes. The form of a set without a target is None.
        """
        written = {key: repr(form) for key, form in {id(form): form for form in forms}.items()}
        texts = [written[id(form)] for form in forms]
        distinct = {text: form for text, form in zip(texts, forms, strict=True) if form}
        numbers = {text: number for number, text in enumerate(distinct)}
        self.forms, self.numbers = [*distinct.values()], [numbers.get(x, -1) for x in texts]
        self.form, self._places, self.unaligned = align(self.forms)
        lead = len(forms), num_chains, num_draws
        dtypes = [x.dtype for x in jax.tree.leaves(example)]
        pairs = [*zip(self.form.shapes.values(), dtypes, strict=True)]
        size = sum(math.prod(shape) * dtype.itemsize for shape, dtype in pairs)
        size += sum(np.dtype(dtype).itemsize for dtype in DRAW_STATS.values())
        advice = "Use keep= to store only a function of each draw, or fewer sets in a call."
        checks.fits_in_memory("The draws", math.prod(lead) * size, advice)
        leaves = [np.empty((*lead, *shape), dtype) for shape, dtype in pairs]
        self.draws = jax.tree.unflatten(jax.tree.structure(example), leaves)
        self.stats = {name: np.empty(lead, dtype) for name, dtype in DRAW_STATS.items()}
        self.figures = {x: np.full(lead[0], False if x == "ok" else np.nan) for x in _FIGURES}
        self.tunings: dict[int, Tuning] = {}  # of the sets that have draws
        self.notes: dict[int, tuple[str, ...]] = {}
        self.outlines: dict[int, Callable[[], Any]] = {}  # give tunings' Gaussians, when asked

    def closed(self) -> "Store":
        missing = [index for index in range(len(self)) if index not in self.tunings]
        for whole in jax.tree.leaves((self.draws, self.stats, self.figures)) if missing else ():
            whole[missing] = _blank(whole.dtype)
        return self

    def tuning(self, index: int) -> Tuning | None:
        if outline := self.outlines.pop(index, None):
            self.tunings[index] = self.tunings[index]._replace(gaussian=outline())
        return self.tunings.get(index)

    def __len__(self) -> int:
        return len(self.numbers)

    def form_of(self, index: int) -> Form | None:
        return self.forms[self.numbers[index]] if self.numbers[index] >= 0 else None

    def lacking_labels(self) -> list[int]:
        """The sets that lack named parameters which other sets have."""
        whole = self.form.names.coords.items()
        lacks = [
            any(len(form.names.coords.get(axis, x)) < len(x) for axis, x in whole)
            for form in self.forms
        ]
        return [index for index in sorted(self.tunings) if lacks[self.numbers[index]]]

    def put_arrays(
        self, indexes: list[int], leaves: list[np.ndarray], stats: Mapping, figures: Mapping
    ) -> None:
        """Store arrays that have a row for each of these sets. Its draws may have been padded.

        A set counts as having draws only after `put_notes`, so Ctrl-C leaves none half written.
        """
        numbers = np.array([self.numbers[index] for index in indexes])
        for number in np.unique(numbers):
            rows = np.flatnonzero(numbers == number) if len(self.forms) > 1 else np.s_[:]
            own, shapes = np.array(indexes)[rows], self.forms[number].shapes.values()
            parts = zip(
                jax.tree.leaves(self.draws), self._places[number], leaves, shapes, strict=True
            )
            for whole, place, leaf, shape in parts:
                leaf = leaf[rows][:, :, :, *map(slice, shape)]
                if len(self.forms) > 1:
                    aligned = np.full(
                        (len(own), *whole.shape[1:]), _blank(whole.dtype), whole.dtype
                    )
                    aligned[place], leaf = leaf, aligned
                whole[own] = leaf
        with np.errstate(over="ignore"):
            for name, whole in (self.stats | self.figures).items():
                whole[indexes] = stats[name] if name in self.stats else figures[name]

    def put_notes(self, index: int, notes: tuple[str, ...], tuning: Tuning) -> None:
        self.notes[index], self.tunings[index] = notes, tuning

    def put(self, index: int, fit: SetFit) -> None:
        self.tunings.pop(index, None)
        self.outlines.pop(index, None)
        self.put_arrays([index], [x[None] for x in fit.leaves], fit.stats, fit.figures)
        self.put_notes(index, fit.notes, fit.tuning)

    def get(self, index: int) -> SetFit:
        """The fit of one set, which must have draws."""
        pairs = zip(jax.tree.leaves(self.draws), self._places[self.numbers[index]], strict=True)
        leaves = [whole[index][place].copy() for whole, place in pairs]
        stats, figures = ({k: x[index] for k, x in y.items()} for y in (self.stats, self.figures))
        return SetFit(leaves, stats, figures, self.tunings[index], self.notes[index])

    def part(self, indexes: Sequence[int]) -> "Store":
        """A new store with copies of these sets, which must have draws."""
        forms = [*map(self.form_of, indexes)]
        part = Store(self.draws, forms, *self.stats["lp"].shape[1:])
        for place, index in enumerate(indexes):
            part.put(place, self.get(index))
        return part

    def packed(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """A header and arrays for `FORMAT`."""
        leaves = jax.tree.leaves(self.draws)
        header = {
            "tree": describe_tree(self.draws),
            "dtypes": [leaf.dtype.name for leaf in leaves],
            "forms": [[x.shapes, encode_labels(x.names._asdict())] for x in self.forms],
            "numbers": self.numbers,
            "tunings": [[i, plain(tuning)] for i, tuning in self.tunings.items()],
            "notes": [[i, notes] for i, notes in self.notes.items() if notes],
        }
        arrays = {f"draws.{index}": leaf for index, leaf in enumerate(leaves)}
        arrays |= {f"stats.{name}": values for name, values in self.stats.items()}
        return header, arrays | {f"figures.{name}": x for name, x in self.figures.items()}

    @classmethod
    def unpacked(cls, header: dict[str, Any], arrays: dict[str, np.ndarray], path: Path) -> "Store":
        with _saved.understood(FORMAT, path):
            self = cls.__new__(cls)
            self.forms = [
                Form({k: tuple(x) for k, x in shapes.items()}, Names(**decode_labels(names)))
                for shapes, names in header["forms"]
            ]
            leaves = [arrays[f"draws.{i}"].view(x) for i, x in enumerate(header["dtypes"])]
            stored = dict(zip(self.forms[0].shapes, (x.shape[3:] for x in leaves), strict=False))
            self.form, self._places, self.unaligned = align(self.forms, stored)
            self.numbers, arrays = header["numbers"], _costs_of_version_1(arrays) | arrays
            self.draws = build_tree(header["tree"], leaves)
            self.stats = {name: arrays[f"stats.{name}"] for name in DRAW_STATS}
            self.figures = {name: arrays[f"figures.{name}"] for name in _FIGURES}
            self.tunings = {i: unpack_tuning(fields, {}) for i, fields in header["tunings"]}
            self.notes, self.outlines = dict.fromkeys(self.tunings, ()), {}
            self.notes |= {i: tuple(notes) for i, notes in header["notes"]}
            lead = len(self), *self.stats["lp"].shape[1:]
            wanted = [(*lead, *shape) for shape in self.form.shapes.values()]
            wanted += [lead] * len(self.stats) + [lead[:1]] * len(self.figures)
            found = (*leaves, *self.stats.values(), *self.figures.values())
            if [x.shape for x in found] != wanted:
                raise FORMAT.damaged(path, "its arrays do not have the shapes that it describes")
        return self
