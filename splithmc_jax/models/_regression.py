"""A regression as the user holds it, whatever the likelihood of a row."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._support.arrays import Array, PyTree, Scalar, pytree
from .._support.functions import gradient_cost
from ..rows._posterior import NormalPrior, Posterior
from . import _predict
from ._description import Description
from ._fit import Fit
from ._printing import describe
from .joint._density import Joint


@pytree
class Regression:
    """The posterior of a regression. Call it on a position for the log density, less constants.

    A position holds "coef" and "intercept". A model with other parameters adds unconstrained
    entries whose names start with "raw_", and `constrain` turns such a position into a draw.
    """

    _posterior: Posterior  # of the coefficients alone
    _description: Description
    _joint: Joint | None = None

    @property
    def initial_position(self) -> PyTree:
        """All zeros or, for a model with raw entries, a point near the middle of the posterior."""
        return self._density.initial_position

    @property
    def coef_names(self) -> list[str]:
        """The coefficients' names, in the order of "coef". An unnamed column gets its number."""
        columns = self._description.labels.columns or range(self._posterior.layout.shapes[0][0])
        return [str(column) for column in columns]

    @property
    def groups(self) -> dict[str, list[Any]]:
        """Each grouping factor's levels, in the order of its "effects"."""
        return {factor.name: list(factor.levels) for factor in self._description.factors}

    @property
    def classes(self) -> tuple[Any, ...] | None:
        """The labels in the order of the class axis. Of a logistic model's two, the second is 1."""
        return self._description.labels.classes

    def __call__(self, position: PyTree) -> Array:
        return self._density(position)

    def constrain(self, position: PyTree) -> PyTree:
        """Convert one position to a draw, as `sample` returns them. Use `jax.vmap` for many."""
        transform = self._to_draw
        return position if transform is None else transform(position)

    def predict(
        self, draws: PyTree, X_new: Any, *, key: Any = None, offset: Any = None, trials: Any = None
    ) -> np.ndarray:
        """Posterior predictive means for new rows or, given a key, predictive draws.

        Args:
            draws: Positions with any leading axes, such as `result.draws`.
            X_new: New rows. A frame's columns are matched by name. A formula's model takes a raw
                frame, with its offsets and trials. A new group gets a fresh effect in each draw.
            offset: For the new rows. Required if the model has one that X_new does not give.
            trials: For the new rows of a logistic model. The default is one each.

        Returns:
            Means of shape (rows,), which for labels are probabilities: (rows, classes) in a
            multinomial or ordinal model. With a key, outcomes of shape (chain, draw, rows),
            where a label is given by its index in `classes`.
        """
        return _predict.predict(self._fit(draws), X_new, key=key, offset=offset, trials=trials)

    def expected(
        self, draws: PyTree, X_new: Any, *, offset: Any = None, trials: Any = None
    ) -> np.ndarray:
        """Draws of the mean outcome of new rows. Their quantiles give an interval for that mean.

        The arguments are those of `predict`, whose means are the average of these draws.

        Returns:
            An array of shape (chain, draw, rows). In a multinomial or ordinal model it holds
            probabilities, and has a last axis of classes.

        >>> model = shmc.models.linear([0.0, 1.0, 2.0, 3.0], [0.1, 0.8, 2.3, 2.9])
        >>> draws = {"coef": [[1.0], [1.1]], "intercept": [0.0, 0.1], "sigma": [0.2, 0.3]}
        >>> model.expected(draws, [4.0])
        array([[4. ],
               [4.5]], dtype=float32)
        """
        return _predict.expected(self._fit(draws), X_new, offset=offset, trials=trials)

    def log_likelihood(self, draws: PyTree) -> np.ndarray:
        """Each row's log likelihood times its weight, with shape (chain, draw, rows)."""
        return _predict.log_likelihood(self._fit(draws))

    @property
    def _density(self) -> Posterior | Joint:
        return self._joint or self._posterior

    @property
    def _to_draw(self) -> Callable[[PyTree], PyTree] | None:
        """The function from a position to a draw, as a pytree. None if the two are the same."""
        if (joint := self._joint) is None:
            return _Contrasts() if self._description.has_contrasts(self._posterior) else None
        no_rows = jax.tree.map(lambda x: np.empty((0, *x.shape[1:]), x.dtype), joint.rows)
        unused: Any = {"prior": NormalPrior(np.ones(0)), "rows": no_rows}
        return _Natural(dataclasses.replace(joint, **unused))

    def _fit(self, draws: PyTree) -> Fit:
        return Fit.of(self._posterior, self._description, self._joint, draws)

    def __repr__(self) -> str:
        return describe(self._posterior, self._description, self._joint)


@gradient_cost.register
def _(model: Regression) -> Scalar:
    return model._posterior.row_share


@pytree
class _Contrasts:
    def __call__(self, position: PyTree) -> PyTree:
        return {name: x[..., 1:] - x[..., :1] for name, x in position.items()}


@pytree
class _Natural:
    joint: Joint

    def __call__(self, position: PyTree) -> PyTree:
        return self.joint.constrain(position)
