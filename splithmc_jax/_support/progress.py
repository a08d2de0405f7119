"""Progress bars. They show in a terminal or a notebook, and stay quiet where output is logged."""

import importlib.util
import sys
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

_PATIENCE = 1.0  # seconds before a pass over the data gets a bar


def _bar(**options: Any) -> Any:
    in_notebook = "ipykernel" in sys.modules
    if not (in_notebook or (sys.stderr is not None and sys.stderr.isatty())) or jax.process_index():
        return None
    has_widgets = in_notebook and importlib.util.find_spec("ipywidgets") is not None
    tqdm = importlib.import_module("tqdm.auto" if has_widgets else "tqdm").tqdm
    return tqdm(dynamic_ncols=True, **options)


def watched(blocks: range, task: str) -> Iterable[int]:
    """Iterate over `blocks`, with a temporary progress bar if that turns out to be slow."""
    options = {"desc": task, "unit": " blocks", "delay": _PATIENCE, "leave": False}
    bar = _bar(iterable=blocks, **options) if len(blocks) > 1 else None
    return blocks if bar is None else bar


class Progress:
    """One bar for all chains."""

    def __init__(self, wanted: bool) -> None:
        self._bar = _bar(desc="set-up", unit=" passes") if wanted else None
        self._num_divergent, self._ess = 0, ""

    def tick(self, count: int = 1) -> None:
        """Advance the bar by `count` passes over the rows, steps of walking, or finished sets."""
        if self._bar is not None:
            self._bar.update(count)

    def begin(self, phase: str, total: int | None = None, unit: str = "draws") -> None:
        self._num_divergent = 0
        if self._bar is not None:
            self._bar.set_description_str(phase, refresh=False)
            self._bar.total, self._bar.unit = total, f" {unit}"
            self._bar.reset(total)

    def update(self, stats: dict[str, np.ndarray]) -> None:
        if self._bar is not None:
            self._num_divergent += int(stats["diverging"].sum())
            acceptance = stats["acceptance_rate"].mean()
            text = f"acceptance {acceptance:.2f}, divergences {self._num_divergent}{self._ess}"
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(stats["diverging"].shape[1])

    def aim_for(self, total: int, ess: float) -> None:
        """Set the bar's new total, and show the ESS that the latest check of the draws found."""
        if self._bar is not None:
            text = self._bar.postfix.removesuffix(self._ess)
            self._bar.total, self._ess = total, f", ESS {ess:,.0f}"
            self._bar.set_postfix_str(text + self._ess)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
