"""The classes of which a map is made. Files and pickles know them by their bare names."""

from .._support.factors import Dense, Diagonal, Leading, Product, Stretch
from ._bijections import Affine, Composition, Straightening
from .field._layer import DenseLinks, Features, Field, Links, Lookup, Narrowing, Shift, Widths
from .field._paths import Paths
from .learnt._layers import Conditional, Coupling, Network, Reordering, Tails, Transport
from .scales._layers import Centring, ScaleLayer

_FACTORS = Dense, Diagonal, Leading, Product, Stretch
_SHARED = Affine, Composition, Straightening
_SCALES = Centring, ScaleLayer
_LEARNT = Conditional, Coupling, Network, Reordering, Tails, Transport
_FIELD = DenseLinks, Features, Field, Links, Lookup, Narrowing, Paths, Shift, Widths

PARTS: tuple[type, ...] = (*_FACTORS, *_SHARED, *_SCALES, *_LEARNT, *_FIELD)
