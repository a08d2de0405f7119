"""What `sample` and `load` return."""

import dataclasses
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .._support import checks
from .._support.arrays import PyTree, leaf_names
from ..adaptation._state import Tuning
from ..models._regression import Regression, coefficients_of
from ..models.inputs._origins import Labels, record_origin
from ._arviz import to_arviz
from ._health import SHORT_CHAIN, diagnose
from ._names import Names
from ._summary import Summary, summarize


class Cost(NamedTuple):
    seconds: float
    gradients: float  # full-data gradients, over all chains


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """Posterior draws on the host, and how they were made.

    Attributes:
        draws: The position's pytree, or the output of `keep`, with leading axes (chain, draw).
        stats: (chain, draw) arrays: `acceptance_rate`, `diverging`, `energy`, `lp`, `n_steps`,
            `step_size` and `gradient_cost`.
        tuning: What warm-up chose, or None if it did not finish.
        costs: The `seconds` and `gradients` of "setup", "warmup", "sampling" and "checks".
        complete: False if the run stopped before all its draws were made.
        warnings: The text of each `SamplingWarning`.
    """

    draws: PyTree
    stats: dict[str, np.ndarray]
    tuning: Tuning | None
    costs: dict[str, Cost]
    complete: bool
    warnings: tuple[str, ...]
    _names: Names
    _superchains: np.ndarray | None
    _observed: dict[str, np.ndarray]
    _target: Any = None  # None where the draws are not the target's own parameters

    def __post_init__(self) -> None:
        columns = self._names.coords.get("covariate")
        record_origin(self.draws, Labels(columns, self._names.classes))  # type: ignore[arg-type]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def __getstate__(self) -> dict[str, Any]:
        """A target may hold a lambda or a large data set, so a pickle leaves it out."""
        return vars(self) | {"_target": None}

    def __repr__(self) -> str:
        num_chains, length = self.stats["lp"].shape
        text = f"{num_chains} chains × {length} draws{'' if self.complete else ' (incomplete)'}"
        if self.tuning is None or length == 0:
            return text
        tuning, stats = self.tuning, self.stats
        text += f" by the {tuning.method.replace('_', ' ').replace('gauss', 'Gauss')}, "
        text += (
            f"with {tuning.num_steps} step{'s' * (tuning.num_steps > 1)} of {tuning.step_size:.3g}"
        )
        text += "" if tuning.fraction is None else f" and {tuning.fraction:.0%} of rows critical"
        text += f".\nScale parameters: {', '.join(tuning.scales)}" if tuning.scales else ""
        text += f".\nAcceptance {stats['acceptance_rate'].mean():.2f}, "
        text += f"{stats['diverging'].sum()} divergences, "
        text += f"{sum(cost.seconds for cost in self.costs.values()):.1f} s."
        return "\n".join([text, *(f"Warning: {warning}" for warning in self.warnings)])

    def summary(self, prob: float = 0.9) -> Summary:
        """Mean, sd, a central interval of mass `prob`, MCSE, bulk and tail ESS, and R-hat.

        With 32 or more chains of under 200 draws it adds nested R-hat, the one to trust there.
        """
        prob = checks.proportion("prob", prob, zero=False, one=False)
        length = self.stats["lp"].shape[1]
        if length == 0:
            raise ValueError("There are no draws to summarise: the run stopped in warm-up.")
        superchains = self._superchains if length < SHORT_CHAIN else None
        footer = "\n".join(filter(None, [self._names.event, repr(self)]))
        return summarize(self.draws, self._names.entries(self.draws), prob, superchains, footer)

    def to_arviz(self, *, log_likelihood: bool = False) -> Any:
        """An `InferenceData` under ArviZ 0.23, or a `DataTree` under ArviZ 1.

        It holds `observed_data` if the target knows them.
        `log_likelihood` adds the pointwise log likelihood of a regression or an imported model,
        without the rows that are masked or have no weight.
        """
        posterior = dict(zip(leaf_names(self.draws), jax.tree.leaves(self.draws), strict=True))
        groups = {"posterior": posterior, "sample_stats": self.stats}
        excluded = {}
        if log_likelihood:
            if not hasattr(self._target, "log_likelihood"):
                raise ValueError(
                    "The log likelihood needs a regression, NumPyro or PyMC model, sampled without "
                    "`keep`. After `load`, call model.log_likelihood(result.draws)."
                )
            values = self._target.log_likelihood(self.draws)
            groups["log_likelihood"] = values if isinstance(values, dict) else {"y": values}
            if isinstance(self._target, Regression):
                excluded = {"y": np.asarray(coefficients_of(self._target).rows.weights) == 0}
            else:
                excluded = {name: ~x.any((0, 1)) for name, x in values.items()}
        return to_arviz(groups, self._observed, self._names, excluded)


def report(
    draws: PyTree,
    stats: dict[str, np.ndarray],
    *,
    tuning: Tuning | None,
    costs: Mapping[str, list[float]],
    seconds: float,
    complete: bool,
    notes: list[str],
    is_raw: bool,
    names: Names,
    superchains: np.ndarray | None,
    observed: dict[str, np.ndarray],
    target: Any = None,
    num_raised: int = 0,
) -> Result:
    """Check the draws, warn of all that is wrong, and put the result together.

    `costs` are warm-up's, and `seconds` is the time that sampling took. The first `num_raised`
    of the `notes` have been raised already.
    """
    began = time.perf_counter()
    # A funnel's effects have heavy tails, which the scale split follows all the way.
    is_raw = is_raw and not (tuning and tuning.scales)
    notes = notes + (diagnose(draws, stats, names, is_raw) if stats["lp"].size else [])
    spent = {phase: Cost(*cost) for phase, cost in costs.items()}
    spent["sampling"] = Cost(seconds, float(stats["gradient_cost"].sum(dtype=np.float64)))
    spent["checks"] = Cost(time.perf_counter() - began, 0.0)
    for note in notes[num_raised:]:
        checks.warn(note)
    return Result(
        draws, stats, tuning, spent, complete, tuple(notes), names, superchains, observed, target
    )
