"""One regression model, whatever the likelihood of a row."""

import dataclasses
from typing import Any

import numpy as np

from .. import _checks
from .._arrays import STATIC, Array, Layout, PyTree, Scalar, cast, pytree
from .._targets import Target, evaluate
from . import _predict
from ._basis import Basis
from ._families import Family
from ._origins import Labels
from ._priors import Alternative
from ._rows import Rows, sum_rows

BLOCK_SIZE = 16_384


@pytree
class Regression:
    """A posterior over `{"coef": ..., "intercept": ...}`. Call it for the log density.

    Build one with `logistic`, `poisson`, `multinomial` or `regression`. It omits constants.
    """

    _rows: Rows
    _family: Family
    _prior: Target
    _basis: Basis
    _layout: Layout = dataclasses.field(metadata=STATIC)
    _labels: Labels = dataclasses.field(default=Labels(), metadata=STATIC)
    _needs: tuple[str, ...] = dataclasses.field(default=(), metadata=STATIC)  # to predict
    _is_local: bool = dataclasses.field(default=False, metadata=STATIC)
    _share: Scalar = 1.0  # of the rows, in a part of a split
    _prior_share: Scalar = 1.0
    _alternative: Alternative | None = None
    _observed: Array | None = None  # y as it was given, which the rows may not hold

    @property
    def initial_position(self) -> PyTree:
        """All zeros."""
        return self._layout.unravel(np.zeros(self._layout.size))

    @property
    def classes(self) -> tuple[Any, ...] | None:
        """The labels in the order of the class axis. Of a logistic model's two, the second is 1."""
        return self._labels.classes

    def __call__(self, position: PyTree) -> Array:
        position = _checks.position(position)
        _checks.same_shapes(position, "The position", self.initial_position, "the model's")
        basis, flat = cast(self._basis, self._layout.dtype), self._layout.ravel(position)
        return self._logdensity(basis.whiten(flat), self._layout.unravel(basis.centred(flat)))

    def _parameter_names(self) -> tuple[str, ...]:
        columns, classes = self._labels
        columns = columns or tuple(map(str, range(self._layout.shapes[0][0])))
        has_intercept = len(self._layout.shapes) > 1
        if self._basis.num_classes == 1:
            return (*(f"coef[{column}]" for column in columns), *["intercept"] * has_intercept)
        names = [f"coef[{column}, {label}]" for column in columns for label in classes or ()]
        return (*names, *[f"intercept[{label}]" for label in classes or ()] * has_intercept)

    def _for_sampling(self) -> "Regression":
        """Without what is no part of the density, so that more models share a program."""
        return dataclasses.replace(
            self, _labels=Labels(), _needs=(), _alternative=None, _observed=None
        )

    def _logdensity(self, working: Array, centred: PyTree) -> Array:
        coefficients = self._basis.coefficients(working)

        def likelihood(rows: Rows) -> Array:
            return rows.total(self._family.log_likelihood(rows.predictor(coefficients), rows.y))

        prior = self._prior_share * evaluate(self._prior, centred)
        return sum_rows(likelihood, self._rows, BLOCK_SIZE) + prior.astype(working.dtype)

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
        return _predict.predict(self, draws, X_new, key, offset, trials)

    def log_likelihood(self, draws: PyTree) -> np.ndarray:
        """Each row's log likelihood times its weight, with shape (chain, draw, rows)."""
        return _predict.log_likelihood(self, draws)

    def __repr__(self) -> str:
        family, size = type(self._family).__name__, self._layout.size
        return f"<{family} regression with {size} parameters and {self._rows.weights.size} rows>"


@pytree
class Working:
    """A regression as a function of its working coordinates."""

    model: Regression

    def __call__(self, working: Array) -> Array:
        layout = self.model._layout
        working = working.astype(layout.dtype)
        basis = cast(self.model._basis.for_prior(), layout.dtype)
        return self.model._logdensity(working, layout.unravel(basis.color(working)))


def check_regression(model: Any, user: str) -> None:
    if not isinstance(model, Regression):
        raise TypeError(f"{user} needs a model from shmc.models, not a {type(model).__name__}.")
