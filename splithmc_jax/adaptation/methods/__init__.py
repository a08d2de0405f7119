"""The methods that `sample` chooses among, best first. The last applies to every target."""

from .._method import Method
from ._critical_split import CriticalSplit
from ._gaussian_split import GaussianSplit
from ._scale_split import ScaleSplit
from ._thinned_split import ThinnedSplit
from ._transport_split import TransportSplit

METHODS: list[type[Method]] = [
    ThinnedSplit,
    CriticalSplit,
    TransportSplit,
    ScaleSplit,
    GaussianSplit,
]
