"""`compare`: run several kernels from the same starts, and set their speeds side by side."""

import html
import itertools
import math
import time
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from .. import chains
from .._support import checks
from .._support.arrays import Array, PyTree, is_traced
from .._support.extras import require
from ..diagnostics._checks import diagnose_draws, in_blocks, tables
from ..diagnostics._series import LEAST_DRAWS, Series
from ..kernels import Kernel
from ..targets._names import Names
from ._counting import gradients_in_a_step
from ._health import series_names
from ._summary import aligned

_FORMATS = {
    "worst_ess": ".0f",
    "r_hat": ".3f",
    "ess_per_second": ".0f",
    "ess_per_gradient": ".3g",
    "acceptance": ".2f",
    "divergences": ".0f",
    "seconds": ".3g",
    "compile_seconds": ".2f",
}
_FALSE_ALARMS = 1e-4  # the chance of a false warning in a whole comparison


class Comparison(Mapping[str, np.ndarray]):
    """A table with a row for each kernel. It maps each column's name to its values.

    A figure that cannot be known is NaN. If a parameter never moves, the ESS is 0.

    Attributes:
        names: The kernels, in the order of each column's values.
        runs: What `run_chains` gave for each kernel, by name.
        warnings: A sentence for each pair of kernels that disagree on the posterior.
    """

    def __init__(self, rows: dict[str, list[float]], runs: dict[str, chains.Chains]) -> None:
        self.names, self.runs, self.warnings = list(rows), runs, tuple(_disagreements(runs))
        self._columns = dict(zip(_FORMATS, np.array([*rows.values()], float).T, strict=True))

    def __getitem__(self, column: str) -> np.ndarray:
        return self._columns[column]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def to_frame(self) -> Any:
        """The table as a pandas `DataFrame`, indexed by the kernels' names."""
        return require("pandas", "pandas", "to_frame").DataFrame(dict(self), index=self.names)

    def __repr__(self) -> str:
        columns = (
            ["–" if math.isnan(x) else format(x, form) for x in self[column]]
            for column, form in _FORMATS.items()
        )
        rows = [["", *self], *map(list, zip(map(str, self.names), *columns, strict=True))]
        return "\n".join([*aligned(rows), *(f"Warning: {x}" for x in self.warnings)])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _moments(draws: PyTree) -> np.ndarray:
    """Rows of estimates, standard errors and ESS, with columns for all means and then all sds."""

    def figures(series: Series) -> list[Array]:
        ess = series.least_ess()
        return [series.mean, series.mcse_mean(), ess, series.sd, series.mcse_sd(), ess]

    return np.hstack(np.split(in_blocks(figures, tables(draws)), 2))


@np.errstate(all="ignore")
def _disagreements(runs: dict[str, chains.Chains]) -> list[str]:
    """A warning for each pair of kernels that disagree on a mean or an sd.

    The test uses Student's t, since the standard errors of a kernel that mixes slowly are
    themselves rough.
    """
    from scipy.special import stdtr

    moments, found = {name: _moments(run.draws) for name, run in runs.items()}, []
    pairs = [*itertools.combinations(runs, 2)]
    for one, other in pairs:
        values, errors, ess = np.stack([moments[one], moments[other]], 1)
        errors, ess = np.nan_to_num(errors), np.nan_to_num(ess, nan=np.inf)  # of a constant
        scores = np.abs(values[0] - values[1]) / np.hypot(*errors)
        chances = np.nan_to_num(2 * stdtr(np.maximum(ess.min(0) / 8, 1), -scores), nan=1)
        if chances.min() * len(chances) * len(pairs) < _FALSE_ALARMS:
            kind, entry = divmod(worst := int(chances.argmin()), len(chances) // 2)
            name = series_names(runs[one].draws, Names({}, {}))[entry]
            found.append(
                f"{one!r} and {other!r} disagree on the posterior: the {('mean', 'sd')[kind]} of "
                f"{name} is {values[0, worst]:.4g} and "
                f"{values[1, worst]:.4g}, which are {scores[worst]:.0f} standard errors apart. One "
                "is not exact for this target, or has not converged."
            )
    return found


def _row(kernel: Kernel, run: chains.Chains, seconds: float, compile_seconds: float) -> list[float]:
    def total(name: str) -> Any:
        return run.stats[name].sum(dtype=float) if name in run.stats else math.nan

    figures, gradients = diagnose_draws(run.draws), total("gradient_cost")
    if "n_steps" in run.stats and "gradient_cost" not in run.stats:
        position = jax.tree.map(lambda x: x[0, 0], run.draws)
        gradients = total("n_steps") * gradients_in_a_step(kernel, position)
    ess, rhat = np.where(figures.sd == 0, 0, figures.ess).min(), np.fmax.reduce(figures.rhat)
    rates = ess / seconds, ess / gradients if gradients else math.nan
    acceptance = total("acceptance_rate") / run.stats["lp"].size
    return [ess, rhat, *rates, acceptance, total("diverging"), seconds, compile_seconds]


def compare(
    key: Any, kernels: Mapping[str, Kernel], initial_positions: PyTree, num_draws: int
) -> Comparison:
    """Run each kernel from the same starts, and tabulate how well and how fast it mixes.

    Every draw counts, so start from the posterior, as with the `positions` of `warmup`. If two
    kernels disagree on a mean or an sd by more than chance allows, it raises a `SamplingWarning`.

    Args:
        key: A key of either style, or an integer seed.
        kernels: Any kernels by name, such as BlackJAX's. If one's info has no `gradient_cost`, its
            `num_integration_steps` are multiplied by the gradients that its program takes in each.
        initial_positions: A position with a leading axis of chains.
        num_draws: Transitions in each chain.

    Returns:
        A table of `worst_ess`, the worst `r_hat`, `ess_per_second`, `ess_per_gradient`, the mean
        `acceptance`, `divergences`, `seconds` and `compile_seconds`. The rates leave out compiling,
        and a kernel that shares its program with an earlier one has little of that to do.

    >>> target = lambda x: -jnp.sum(x**2) / 2
    >>> kernels = {"HMC": shmc.hmc(target, 0.4, 4), "walk": shmc.random_walk(target, 1.0)}
    >>> table = shmc.compare(0, kernels, jnp.zeros((8, 3)), 500)
    >>> table.names[table["worst_ess"].argmax()]
    'HMC'
    """
    if not isinstance(kernels, Mapping) or not kernels:
        raise TypeError('kernels must map names to kernels, as in {"HMC": kernel}.')
    if is_traced(key, initial_positions):
        raise TypeError("compare times its runs on the host. Inside jit or vmap, use run_chains.")
    checks.count("num_draws", num_draws, minimum=LEAST_DRAWS)
    rows, runs = {}, {}
    for name, kernel in kernels.items():
        began = time.perf_counter()
        run = chains.compile_run(key, kernel, initial_positions, num_draws)
        ready = time.perf_counter()
        runs[name] = jax.device_get(run())
        rows[name] = _row(kernel, runs[name], time.perf_counter() - ready, ready - began)
    table = Comparison(rows, runs)
    for message in table.warnings:
        checks.warn(message)
    return table
