"""What tells each set's target from another, for a checkpoint."""

import collections
import hashlib
from collections.abc import Sequence

import numpy as np

from ..storage._identity import library_versions
from ..targets._fingerprint import digest
from ._passes import Passes
from .making._kinds import Targets


class Identities:
    """It is what `storage._sets.Marks` describes."""

    def __init__(self, targets: Targets, cohorts: Sequence[Passes]) -> None:
        self._targets, versions = targets, library_versions()
        self._places = {
            int(index): (passes, place)
            for passes in cohorts
            for place, index in enumerate(passes.cohort.indexes)
        }
        self.hashes: dict[int, list[str]] = {}
        for kind in targets.kinds:
            way = _hash(versions, kind.has_stand_ins, [x.shape[1:] for x in kind.data])
            shared = kind.function.code, digest(kind.function)
            for row, index in enumerate(kind.indexes):
                self.hashes[index] = [way, _hash(shared, digest([x[row] for x in kind.data]))]

    def has_raw_draws(self, index: int) -> bool:
        about = self._targets.about[index]
        return about.is_raw and self._targets.keep is None and not about.coordinates.has_basis

    def signatures(self, vectors: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        by_cohort: dict[Passes, dict[int, np.ndarray]] = collections.defaultdict(dict)
        for index, given in vectors.items():
            passes, place = self._places[index]
            shape, dtype = passes.cohort.vector.shape, passes.cohort.vector.dtype
            by_cohort[passes][place] = np.array([np.resize(x, shape) for x in given], dtype)
        return {
            int(passes.cohort.indexes[place]): signature
            for passes, own in by_cohort.items()
            for place, signature in zip(own, passes.signatures(own), strict=True)
        }


def _hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
