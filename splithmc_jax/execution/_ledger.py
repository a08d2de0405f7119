"""Count a call's seconds and gradients by phase, and keep it within `max_gradients`."""

import collections
import contextlib
import time
from collections.abc import Iterator

import numpy as np


class OutOfGradients(ValueError):
    """Raised before `max_gradients` is passed. A call that has a result to return catches it."""

    def __str__(self) -> str:
        return "The next evaluations would pass max_gradients. Raise it."


class Ledger:
    """Every evaluation of the target is entered here.

    Attributes:
        costs: For each phase, its seconds and its gradients.
        was_short: Whether `allows` has ever cut a request.
    """

    def __init__(self, limit: float) -> None:
        self.limit, self.spent, self.was_short = limit, 0.0, False
        self.costs: dict[str, np.ndarray] = collections.defaultdict(lambda: np.zeros(2))
        self._phase = "checks"

    @property
    def left(self) -> float:
        return self.limit - self.spent

    def allows(self, wanted: int, price: float, share: float) -> int:
        """How many of `wanted` things of this price can be had within a share of the limit."""
        affordable = (share * self.limit - self.spent) / price
        self.was_short |= affordable < wanted
        return int(np.clip(affordable, 0, wanted))

    def spend(self, gradients: float) -> None:
        if gradients > self.left:
            raise OutOfGradients
        self.spent += gradients
        self.costs[self._phase] += 0, gradients

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Book all that happens in this context to a phase, even if it is cut short."""
        began, self._phase = time.perf_counter(), name
        try:
            yield
        finally:
            self.costs[name] += time.perf_counter() - began, 0
            self._phase = "checks"
