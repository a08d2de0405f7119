"""A first call now, at an earlier release, and with JAX's cache on disk."""

from collections.abc import Iterable

import numpy as np
import scipy.stats

from benchmarks.first_call import RELEASE
from benchmarks.tables.cells import number, ratio, results, spread, table

_LABELS = {
    "function": "logistic regression, as a function",
    "regression": "the same, from `models.logistic`",
    "formula": "sleepstudy, as a formula",
    "imported": "eight schools, from NumPyro",
}


@table
def first_call() -> Iterable[list]:
    yield ["Case", "First call, s", f"At `{RELEASE}`", "Speed-up", "With the cache", "Second call"]
    gains = []
    for name, runs in results("first_call").items():
        now, then, cached = (
            [run["first"] for run in runs[x]] for x in ("now", "release", "cached")
        )
        gains.append(scipy.stats.gmean(np.divide(then, now)))
        second = spread([run["second"] for run in runs["now"]])
        yield [
            _LABELS[name],
            spread(now),
            spread(then),
            ratio(gains[-1], 1),
            number(np.median(cached)),
            second,
        ]
    yield ["Geometric mean", "", "", ratio(scipy.stats.gmean(gains), 1), "", ""]
