"""The warnings that `sample` would give of a set, beyond those of R-hat, ESS and divergences."""

import functools

import numpy as np

from .._support.arrays import PyTree, on_host
from ..adaptation._probes import HEAVY, rounding_warnings
from ..gaussian import factor_of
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
        """No other way of sampling would remove these."""
        about, gaussian, findings = self._targets.about[index], run.standing.gaussian, run.findings
        energy = max(findings.energy_rounding, about.rounding)
        found = rounding_warnings(gaussian.mean.dtype, energy, findings.position_rounding)
        if about.check:
            found += about.check(*on_host((gaussian.mean, factor_of(gaussian))))
        if not run.is_in_range:
            number, row = self._rows[index]
            data = [x[row] for x in self._targets.kinds[number].data]
            found += self._indexes(number).warnings(data, gaussian.color(run.standing.points[0]))
        return found

    def of_tails(
        self, index: int, run: Run, draws: PyTree, stats: dict[str, np.ndarray]
    ) -> list[str]:
        """`sample` may follow a tail that one Gaussian cannot."""
        about = self._targets.about[index]
        if (heavy := int(run.findings.heavy)) >= 0:
            return [HEAVY.format(name=about.coordinates.name(heavy))]
        is_raw = about.is_raw and self._targets.keep is None
        return doubts_of_tails(draws, stats, about.names, is_raw)
