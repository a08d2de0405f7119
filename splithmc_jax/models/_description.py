"""A regression's labels, outcome and formula: what is known of its data beyond the density."""

import dataclasses

from .._support.arrays import STATIC, Array, pytree
from ..rows._posterior import Posterior
from ..targets._origins import Labels
from ._priors import Alternative
from .formulas._recipes import Recipe
from .inputs._factors import GroupFactor


@pytree
class Description:
    labels: Labels = dataclasses.field(metadata=STATIC)
    needs: tuple[str, ...] = dataclasses.field(metadata=STATIC)  # of new rows: "offset", "trials"
    alternative: Alternative | None
    observed: Array | None  # y as it was given, which the rows may not hold
    recipe: Recipe | None = dataclasses.field(default=None, metadata=STATIC)  # if from a formula
    factors: tuple[GroupFactor, ...] = dataclasses.field(default=(), metadata=STATIC)
    offset: Array | None = None  # the user's, without the shift that a likelihood adds to it

    @property
    def outcome_name(self) -> str:
        return "y" if self.recipe is None else self.recipe.formula.outcome.name

    def has_contrasts(self, posterior: Posterior) -> bool:
        """Whether draws hold each later class's difference from the first."""
        return self.recipe is not None and posterior.basis.num_classes > 1

    def parameter_names(self, posterior: Posterior) -> tuple[str, ...]:
        columns = self.labels.columns or range(posterior.layout.shapes[0][0])
        if posterior.basis.num_classes == 1:
            coef, intercept = [f"coef[{column}]" for column in columns], ["intercept"]
        else:
            classes = self.labels.classes or ()
            coef = [f"coef[{column}, {label}]" for column in columns for label in classes]
            intercept = [f"intercept[{label}]" for label in classes]
        return tuple(coef + intercept * posterior.has_intercept)
