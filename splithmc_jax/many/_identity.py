"""Hashes and signatures that identify each set's target in a checkpoint."""

import collections
import hashlib
from collections.abc import Sequence

import numpy as np

from ..storage._identity import library_versions
from ..storage._rounding import longest_sum
from ..targets._fingerprint import digest
from ._passes import Passes
from .making._kinds import Targets


class SetMarks:
    """The implementation of `storage._sets.Marks` for the sets of one call."""

    def __init__(self, targets: Targets, cohorts: Sequence[Passes]) -> None:
        self._targets, versions = targets, library_versions()
        self._places = {
            int(index): (passes, place)
            for passes in cohorts
            for place, index in enumerate(passes.cohort.indexes)
        }
        self.hashes: dict[int, list[str]] = {}
        self.num_terms: dict[int, int] = {}
        for kind in targets.kinds:
            way = _hash(versions, kind.has_stand_ins, [x.shape[1:] for x in kind.data])
            if revision := targets.about[kind.indexes[0]].revision:
                way = _hash(way, revision)
            terms = longest_sum((kind.function, [x[0] for x in kind.data]))
            self.num_terms |= dict.fromkeys(kind.indexes, terms)
            shared = kind.function.code, digest(kind.function)
            for row, index in enumerate(kind.indexes):
                # The last digits of a regression's arrays depend on the machine that made them.
                own = digest([x[row] for x in kind.data if not kind.is_regression])
                self.hashes[index] = [way, _hash(shared, own)]

    def has_basis(self, index: int) -> bool:
        return self._targets.about[index].coordinates.has_basis

    def has_raw_draws(self, index: int) -> bool:
        is_raw = self._targets.about[index].is_raw and self._targets.keep is None
        return is_raw and not self.has_basis(index)

    def signatures(self, positions: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        by_cohort: dict[Passes, dict[int, np.ndarray]] = collections.defaultdict(dict)
        for index, given in positions.items():
            passes, place = self._places[index]
            shape, dtype = passes.cohort.vector.shape, passes.cohort.vector.dtype
            flat = np.array([np.resize(x, shape) for x in given])
            by_cohort[passes][place] = np.array(
                self._targets.about[index].coordinates.whiten(flat), dtype
            )
        return {
            int(passes.cohort.indexes[place]): signature
            for passes, own in by_cohort.items()
            for place, signature in zip(own, passes.signatures(own), strict=True)
        }


def _hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
