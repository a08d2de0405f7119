"""A regression as the user holds it, whatever the likelihood of a row."""

from typing import Any

import numpy as np

from .._support.arrays import Array, PyTree, Scalar, pytree
from .._support.targets import gradient_cost
from . import _predict
from ._posterior import Description, Posterior


@pytree
class Regression:
    """A posterior over `{"coef": ..., "intercept": ...}`. Call it for the log density.

    Build one with `logistic`, `poisson`, `multinomial` or `regression`. It omits constants.
    """

    _posterior: Posterior
    _description: Description

    @property
    def initial_position(self) -> PyTree:
        """All zeros."""
        return self._posterior.initial_position

    @property
    def classes(self) -> tuple[Any, ...] | None:
        """The labels in the order of the class axis. Of a logistic model's two, the second is 1."""
        return self._description.labels.classes

    def __call__(self, position: PyTree) -> Array:
        return self._posterior(position)

    def predict(
        self, draws: PyTree, X_new: Any, *, key: Any = None, offset: Any = None, trials: Any = None
    ) -> np.ndarray:
        """Posterior predictive means for new rows or, given a key, predictive draws.

        Args:
            draws: Positions with any leading axes, such as `result.draws`.
            X_new: New rows. A frame's columns are matched by name.
            offset: For the new rows. Required if the model has one.
            trials: For the new rows of a logistic model. The default is one each.

        Returns:
            Means of shape (rows,), which for labels are probabilities: (rows, classes) in a
            multinomial model. With a key, outcomes of shape (chain, draw, rows), where a label is
            given by its index in `classes`.
        """
        return _predict.predict(
            self._posterior, self._description, draws, X_new, key=key, offset=offset, trials=trials
        )

    def log_likelihood(self, draws: PyTree) -> np.ndarray:
        """Each row's log likelihood times its weight, with shape (chain, draw, rows)."""
        return _predict.log_likelihood(self._posterior, self._description, draws)

    def __repr__(self) -> str:
        posterior = self._posterior
        family, size = type(posterior.family).__name__, posterior.layout.size
        return (
            f"<{family} regression with {size} parameters and {posterior.rows.weights.size} rows>"
        )


@gradient_cost.register
def _(model: Regression) -> Scalar:
    return model._posterior.row_share


def posterior_of(model: Any, user: str = "This") -> Posterior:
    if not isinstance(model, Regression):
        raise TypeError(f"{user} needs a model from shmc.models, not a {type(model).__name__}.")
    return model._posterior


def description_of(model: Regression) -> Description:
    return model._description
