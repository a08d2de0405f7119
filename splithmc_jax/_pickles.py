"""Pickle the classes of a result by their bare names, so that a pickle survives moving a module.

Each class keeps its true `__module__`, where `inspect` looks for its source.
"""

import copyreg
import sys
import types
from typing import Any

from .adaptation._state import Tuning
from .gaussian import Gaussian
from .maps._stored import PARTS
from .maps._warped import Warped
from .results._result import Cost, Result
from .results.many._result import ManyResult
from .rows._basis import Basis
from .targets._names import Names

_CLASSES: dict[str, Any] = {
    cls.__name__: cls
    for cls in (*PARTS, Basis, Cost, Gaussian, ManyResult, Names, Result, Tuning, Warped)
}
# The modules in which the pickles of earlier releases look for classes that had no public name.
_EARLIER_HOMES = (
    "_factors",
    "_pickles",
    "_support.factors",
    "adaptation._state",
    "dynamics._bijections",
    "dynamics._warped",
    "models._basis",
    "results._names",
    "results._result",
    "sampling._names",
    "sampling._result",
    "sampling._warmup",
)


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
    for home in (f"{package}.{name}" for name in _EARLIER_HOMES):
        module = sys.modules.setdefault(home, types.ModuleType(home))
        for name, cls in _CLASSES.items():
            vars(module).setdefault(name, cls)
