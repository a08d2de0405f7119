"""The warnings that `sample` would give for a set, beyond those of R-hat, ESS and divergences."""

import functools

import numpy as np

from .._rules import MAX_ROUNDING
from .._support.arrays import PyTree, on_host
from ..adaptation._faults import Fault, rounding_details
from ..results._health import doubts_of_tails
from ..targets._indexes import Indexes
from ._passes import Run
from .making._kinds import Targets


class Doubts:
    def __init__(self, targets: Targets) -> None:
        self._targets = targets
        self._indexes = functools.cache(lambda number: Indexes(targets.kinds[number].function))
        self._rows = {
            index: (number, row)
            for number, kind in enumerate(targets.kinds)
            for row, index in enumerate(kind.indexes)
        }

    def of_target(self, index: int, run: Run) -> list[str]:
        """Warnings about the set's target itself, which no other way of sampling would remove."""
        about, (map, points, *_), findings = self._targets.about[index], run.standing, run.findings
        errors = max(findings.energy_rounding, about.rounding), findings.position_rounding
        found = [Fault.ROUNDING.sentence(**rounding_details(points.dtype, *errors))]
        found *= bool(max(errors) >= MAX_ROUNDING)
        if about.check:
            found += about.check(*on_host((map.gaussian.shift, map.gaussian.factor)))
        if not run.is_in_range:
            number, row = self._rows[index]
            data = [x[row] for x in self._targets.kinds[number].data]
            found += self._indexes(number).warnings(
                data, map.vectors(points[0]).astype(points.dtype)
            )
        return found

    def of_tails(
        self, index: int, run: Run, draws: PyTree, stats: dict[str, np.ndarray]
    ) -> list[str]:
        """Warnings about the set's tails, which `sample` may handle better than one Gaussian."""
        about = self._targets.about[index]
        if (heavy := int(run.findings.heavy)) >= 0:
            return [Fault.HEAVY.sentence(name=about.coordinates.name(heavy))]
        is_raw = about.is_raw and self._targets.keep is None
        return doubts_of_tails(draws, stats, about.names, is_raw)
