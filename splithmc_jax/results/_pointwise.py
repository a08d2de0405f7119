"""What a target can add to a result for each observation: log likelihoods and new outcomes."""

from typing import Any

import numpy as np

from .._support import checks
from .._support.arrays import PyTree
from ..models import _imported, _regression
from ..models._imported import ImportedModel
from ..models._regression import Regression, coefficients_of, description_of

Arrays = dict[str, np.ndarray]


def _check(target: Any, what: str, instead: str) -> None:
    if not isinstance(target, Regression | ImportedModel):
        raise ValueError(
            f"{what} needs a regression, NumPyro or PyMC model, sampled without `keep`. "
            f"After `load`, call {instead}."
        )


def log_likelihood(target: Any, draws: PyTree) -> Arrays:
    _check(target, "The log likelihood", "model.log_likelihood(result.draws)")
    values = target.log_likelihood(draws)
    return values if isinstance(values, dict) else {description_of(target).outcome_name: values}


def posterior_predictive(target: Any, draws: PyTree, key: Any) -> Arrays:
    _check(target, "posterior_predictive", "model.predict(result.draws, data, key=0)")
    if isinstance(target, ImportedModel):
        return _imported.replicate(target, draws, checks.key(key))
    about = description_of(target)
    if about.observed is None:
        raise ValueError("posterior_predictive needs all the rows, and this model holds a part.")
    return {about.outcome_name: _regression.replicate(target, draws, checks.key(key))}


def excluded_rows(target: Any, log_likelihoods: Arrays) -> Arrays:
    """For each outcome, a mask of the rows that have no weight or are masked."""
    if isinstance(target, Regression):
        is_idle = np.asarray(coefficients_of(target).rows.weights) == 0
        return {description_of(target).outcome_name: is_idle}
    return {name: ~values.any((0, 1)) for name, values in log_likelihoods.items()}
