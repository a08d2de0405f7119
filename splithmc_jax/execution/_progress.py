"""One progress bar for all chains."""

import importlib.util
import sys
from typing import Any

import jax
import numpy as np


class Progress:
    """Shows in a terminal or a notebook, and stays quiet where output goes to a log."""

    def __init__(self, wanted: bool) -> None:
        in_notebook = "ipykernel" in sys.modules
        is_watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
        self._bar: Any = None
        self._num_divergent = 0
        if wanted and is_watched and jax.process_index() == 0:
            has_widgets = in_notebook and importlib.util.find_spec("ipywidgets") is not None
            tqdm = importlib.import_module("tqdm.auto" if has_widgets else "tqdm").tqdm
            self._bar = tqdm(desc="set-up", unit=" draws", dynamic_ncols=True)

    def begin(self, phase: str, total: int | None = None) -> None:
        self._num_divergent = 0
        if self._bar is not None:
            self._bar.set_description_str(phase, refresh=False)
            self._bar.total = total
            self._bar.reset(total)

    def update(self, stats: dict[str, np.ndarray]) -> None:
        if self._bar is not None:
            self._num_divergent += int(stats["diverging"].sum())
            acceptance = stats["acceptance_rate"].mean()
            text = f"acceptance {acceptance:.2f}, divergences {self._num_divergent}"
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(stats["diverging"].shape[1])

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
