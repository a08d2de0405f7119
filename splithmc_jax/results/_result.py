"""What `sample` and `load` return."""

import dataclasses
import os
from typing import Any, NamedTuple

import jax
import numpy as np

from .._support import checks
from .._support.arrays import Array, PyTree, leaf_names
from .._support.functions import Target
from ..adaptation._state import NO_MAP, Tuning
from ..targets._names import Names
from ..targets._origins import record_origin
from ..targets._problem import Arrays, Pointwise, Problem, problem_of
from . import _saved
from ._arviz import to_arviz
from ._evidence import LogEvidence, log_evidence
from ._health import SHORT_CHAIN
from ._summary import Summary

# Why a result cannot give a value for each row. Pickles hold these keys.
_CAUSES = {
    "function": "needs a regression, NumPyro or PyMC model, and the target was a plain function. "
    "Sample such a model",
    "keep": "needs every parameter, and `keep` stored only a function of each draw. Sample "
    "without `keep`",
    "load": "needs the model, which a loaded result does not hold. Call to_arviz on the result "
    "that sample returns",
    "pickle": "needs the model, which is left out when a result is pickled or copied. Call "
    "to_arviz on the result that sample returns",
    "set": "needs the model, which sample_many does not hold. Fit this set with sample",
}
_LEAST_FOR_EVIDENCE = 64  # draws
_POINTWISE = (
    ("The log likelihood", "model.log_likelihood(draws)"),
    ("posterior_predictive", "model.predict(draws, data, key=0) on a regression"),
)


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
        costs: The `seconds` and `gradients` of "setup", "warmup", "sampling" and "checks". They
            count every evaluation, even of a chain that was only waiting for the others.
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
    _problem: Problem | str = "set"  # the problem, or the key in `_CAUSES` for why there is none

    def __post_init__(self) -> None:
        record_origin(self.draws, self._names.labels, self._names.groups)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. An older one may lack `_observed`, or a cause in `_problem`."""
        vars(self).update({"_observed": {}} | state, _problem=state.get("_problem") or "pickle")
        self.__post_init__()

    def __getstate__(self) -> dict[str, Any]:
        """The state to pickle, without the target, which may hold a lambda or a large data set."""
        return vars(self) | ({} if isinstance(self._problem, str) else {"_problem": "pickle"})

    def __repr__(self) -> str:
        num_chains, length = self.stats["lp"].shape
        text = f"{num_chains} chains × {length} draws{'' if self.complete else ' (incomplete)'}"
        if self.tuning is None or length == 0:
            return text
        tuning, stats = self.tuning, self.stats
        text += f" by the {tuning.method.replace('_', ' ').replace('gauss', 'Gauss')}, "
        text += f"with {tuning.num_steps} step{'s' * (tuning.num_steps > 1)} "
        text += f"of {tuning.step_size:.3g}"
        text += "" if tuning.fraction is None else f" and {tuning.fraction:.0%} of rows critical"
        text += f".\nScale parameters: {', '.join(tuning.scales)}" if tuning.scales else ""
        text += f".\nAcceptance {stats['acceptance_rate'].mean():.2f}, "
        text += f"{stats['diverging'].sum()} divergences, "
        text += f"{sum(cost.seconds for cost in self.costs.values()):.1f} s."
        return "\n".join([text, *(f"Warning: {warning}" for warning in self.warnings)])

    def summary(self, prob: float = 0.9) -> Summary:
        """Mean, sd, a central interval of mass `prob`, MCSE, bulk and tail ESS, and R-hat.

        Print it, or call its `to_frame`. With 32 or more chains of under 200 draws it adds nested
        R-hat, the one to trust there.
        """
        prob = checks.proportion("prob", prob, zero=False, one=False)
        length = self.stats["lp"].shape[1]
        if length == 0:
            raise ValueError("There are no draws to summarise: the run stopped in warm-up.")
        superchains = self._superchains if length < SHORT_CHAIN else None
        footer = "\n".join(filter(None, [self._names.event, repr(self)]))
        return Summary(self.draws, self._names, prob, superchains, footer)

    def to_arviz(
        self, *, log_likelihood: bool = False, posterior_predictive: bool = False, key: Any = 0
    ) -> Any:
        """The result as an `InferenceData` under ArviZ 0.23, or a `DataTree` under ArviZ 1.

        It holds `observed_data` if the target knows them. A label is given as its index in the
        model's `classes`. The two options need a regression or an imported model, and leave out
        the rows that are masked or have no weight.

        A slash in a name becomes an underscore, and a name that is taken, such as "draw", gains
        one at its end. A complex variable `z` becomes `z.real` and `z.imag`.

        Args:
            log_likelihood: Add each row's log likelihood at each draw, for `loo` and `compare`.
            posterior_predictive: Add a new outcome for each fitted row at each draw, for
                predictive checks. This adds the log likelihood too. If discrete sites were summed
                out, it adds draws of those given the data instead, to the posterior and beside the
                outcomes.
            key: The seed of those outcomes.
        """
        posterior = dict(zip(leaf_names(self.draws), jax.tree.leaves(self.draws), strict=True))
        groups: dict[str, Any] = {"posterior": posterior, "sample_stats": self.stats}
        excluded: Arrays = {}
        if log_likelihood or posterior_predictive:
            found = self._pointwise(checks.key(key) if posterior_predictive else None)
            excluded, latent = found.is_excluded, found.latent or {}
            posterior |= latent
            if found.predictive is not None:
                groups["posterior_predictive"] = found.predictive | latent
            if not latent:
                groups["log_likelihood"] = found.log_likelihood
            elif log_likelihood:
                groups["log_likelihood"] = self._pointwise(None).log_likelihood
        return to_arviz(groups, self._observed, self._names, excluded)

    def _pointwise(self, key: Array | None) -> Pointwise:
        problem = self._problem
        if isinstance(problem, Problem) and (found := problem.pointwise(self.draws, key)):
            return found
        cause = _CAUSES[problem if isinstance(problem, str) else "function"]
        what, call = _POINTWISE[key is not None]
        raise ValueError(f"{what} {cause}. Otherwise call {call}, with draws of every parameter.")

    def log_evidence(
        self, target: Target | None = None, *, key: Any = 0, assume_normalised: bool = False
    ) -> LogEvidence:
        """The log marginal likelihood, by bridge sampling between the draws and the fit's map.

        For a plain function it is the logarithm of the integral of its density, so keep every
        constant of the prior and the likelihood. A model's constants are all counted, but for
        those of your own `log_prior`, `row_log_likelihood` or factor. A prior that is improper is
        refused by name. Where PyMC leaves a prior's constant out, a run on the prior measures it.

        Args:
            target: The target that was sampled, if this result was loaded, pickled or copied.
            key: The seed of the points that are drawn from the map.
            assume_normalised: Take the prior's density as it is written, with no check. Use it if
                a flat site and a factor together make a density that integrates to one.

        Returns:
            A `LogEvidence`, with the `estimate` and its `standard_error`.

        >>> result = shmc.sample(0, lambda x: -(x**2) / 2, 0.0)  # the integral is √(2π)
        >>> print(f"{result.log_evidence().estimate:.2f}")
        0.92
        """
        tuning, problem, lp = self.tuning, self._problem, self.stats["lp"]
        if tuning is None or lp.size < _LEAST_FOR_EVIDENCE:
            raise ValueError(f"The evidence needs {_LEAST_FOR_EVIDENCE} draws, not {lp.size}.")
        if problem in ("keep", "set"):
            raise ValueError(f"The evidence {_CAUSES[problem]}.")
        if tuning.approximation is None:
            raise ValueError(NO_MAP.format("The evidence"))
        if target is not None:
            problem = problem_of(target)
        if isinstance(problem, str):
            raise ValueError(
                "A result that was loaded, pickled or copied does not hold its target. Pass it, "
                "as in log_evidence(target)."
            )
        spent = sum(cost.gradients for cost in self.costs.values())
        found = log_evidence(problem, self.draws, lp, tuning, spent, key, assume_normalised)
        if self.warnings:
            checks.warn(f"The evidence may be wrong, since the run warned: {self.warnings[0]}")
        return found

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to one file, which `load` opens with its names and without the model.

        The file is an `.npz` archive with no pickle. It replaces an earlier saved result at
        `path`, but no other kind of file.
        """
        _saved.write(path, vars(self))


def reopen(result: Result) -> Result:
    """A result that was read from files, with its costs named and its warnings raised again."""
    for note in result.warnings:
        checks.warn(note)
    return dataclasses.replace(result, costs={name: Cost(*x) for name, x in result.costs.items()})
