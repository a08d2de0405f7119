"""Pickle the classes of a result by their bare names, so that a pickle survives moving a module.

Each class keeps its true `__module__`, where `inspect` looks for its source.
"""

import copyreg
import sys
import types
from typing import Any

from ._support.factors import Dense, Diagonal, Leading, Product, Stretch
from .adaptation._state import Tuning
from .dynamics._bijections import BIJECTIONS
from .dynamics._field import FIELD
from .dynamics._learnt import LEARNT
from .dynamics._warped import Warped
from .gaussian import Gaussian
from .results._result import Cost, Result
from .results.many._result import ManyResult
from .rows._basis import Basis
from .targets._names import Names

_FACTORS = (Dense, Diagonal, Leading, Product, Stretch)
_PARTS = (*_FACTORS, *BIJECTIONS, *LEARNT, Basis, Cost, Names, Tuning, Warped)
_CLASSES: dict[str, Any] = {
    cls.__name__: cls for cls in (*_PARTS, *FIELD, Gaussian, ManyResult, Result)
}
# The modules in which each release's pickles look for classes that had no public name. The comments
# below give the releases' commits.
_EARLIER_HOMES: dict[str, tuple[type, ...]] = {
    # 1f257a8 and c819e1c
    ".models._basis": (Basis,),
    # 1f257a8
    "._factors": _FACTORS,
    ".sampling._names": (Names,),
    ".sampling._result": (Cost, Result),
    ".sampling._warmup": (Tuning,),
    # c819e1c
    "._support.factors": _FACTORS,
    ".adaptation._state": (Tuning,),
    ".dynamics._bijections": BIJECTIONS,
    ".dynamics._warped": (Warped,),
    ".results._names": (Names,),
    ".results._result": (Cost, Result),
    # 47fc98b
    "._pickles": _PARTS,
}


def new(name: str, *args: Any) -> Any:
    """An instance of the named class, without its state. Pickles call this function by name."""
    cls = _CLASSES[name]
    return cls.__new__(cls, *args)


def _reduce(value: Any) -> Any:
    _, (cls, *args), *state = value.__reduce_ex__(2)
    return new, (cls.__name__, *args), *state


def register(package: str) -> None:
    for cls in _CLASSES.values():
        copyreg.pickle(cls, _reduce)
    for home, classes in _EARLIER_HOMES.items():
        module = sys.modules.setdefault(package + home, types.ModuleType(package + home))
        vars(module).update({cls.__name__: cls for cls in classes})
