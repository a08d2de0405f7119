"""The names under which classes are pickled, so that a pickle outlasts a move of their files.

A public class goes by its public name. A private one that a `Result` holds goes by this module's.
"""

import sys
import types

from ._support.checks import SamplingWarning
from ._support.factors import Dense, Diagonal, Leading, Product, Stretch
from .adaptation._state import Tuning
from .dynamics._bijections import BIJECTIONS
from .dynamics._learnt import LEARNT
from .dynamics._warped import Warped
from .gaussian import Gaussian
from .kernels import Kernel
from .models import Regression
from .results._result import Cost, Result
from .results.many._result import ManyResult
from .rows._basis import Basis
from .targets._names import Names

_FACTORS = (Dense, Diagonal, Leading, Product, Stretch)
_HOMES: dict[str, tuple[type, ...]] = {
    "": (Gaussian, Kernel, ManyResult, Result, SamplingWarning),
    ".models": (Regression,),
    "._pickles": (*_FACTORS, *BIJECTIONS, *LEARNT, Basis, Cost, Names, Tuning, Warped),
}
# Where the pickles of each release look for them.
_EARLIER_HOMES: dict[str, tuple[type, ...]] = {
    # both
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
}


def name_classes(package: str) -> None:
    for home, classes in _HOMES.items():
        for cls in classes:
            cls.__module__ = package + home
    for home, classes in (_HOMES | _EARLIER_HOMES).items():
        module = sys.modules.setdefault(package + home, types.ModuleType(package + home))
        vars(module).update({cls.__name__: cls for cls in classes})
