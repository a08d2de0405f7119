"""A regression as the sampler sees it."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from .._support.arrays import Array, Layout, PyTree, on_host
from .._support.factors import Factor
from .._support.functions import Target
from ..rows._families import Ordinal
from ..targets._coordinates import Coordinates
from ..targets._names import Names
from ..targets._problem import Arrays, Place, Pointwise, Problem, problem_of
from . import _normalising, _predict
from ._prior_check import check_default_prior
from ._regression import Regression
from .inputs._text import listed

_OTHER_CLASSES = (
    "Its outcome has the classes {}, unlike other sets, so its parameters mean something else."
)


@problem_of.register(Regression)
class RegressionProblem(Problem):
    checks_data = True

    def __init__(self, model: Regression) -> None:
        self._model, self.density, self.constrain = model, model._density, model._to_draw
        self._posterior, self._about, joint = model._posterior, model._description, model._joint
        self._joint, self.is_local = joint, self._posterior.is_local
        self.num_rows = 0 if self._about.factors else model._density.rows.weights.size
        if self._about.has_contrasts(self._posterior):
            self.num_hidden = len(self._posterior.basis.prior_scale)
        if joint is None:
            self.rows = self._posterior
        else:
            self.guess, self.rounding = on_host((joint.centre, joint.widths)), joint.rounding

    @property
    def names(self) -> Names:
        about, posterior = self._about, self._posterior
        columns, classes = about.labels.columns, list(about.labels.classes or ())
        dims: dict[str, list[str]] = {"coef": ["covariate"]}
        coords: dict[str, list[Any]] = {"covariate": list(columns)} if columns else {}
        if posterior.basis.num_classes > 1:
            dims = {"coef": ["covariate", "class"], "intercept": ["class"]}
            coords["class"] = classes[about.has_contrasts(posterior) :]
        if isinstance(posterior.family, Ordinal):
            dims["cutpoints"] = ["cutpoint"]
            coords["cutpoint"] = [f"{low}|{high}" for low, high in itertools.pairwise(classes)]
        for factor in about.factors:
            name, term, other = factor.name, f"{factor.name}_term", f"{factor.name}_other_term"
            dims |= {f"sd.{name}": [term], f"corr.{name}": [term, other]}
            dims[f"effects.{name}"] = [name, term]
            coords[name] = list(factor.levels)
            coords |= {axis: list(factor.term_names) for axis in (term, other)}
        return Names(dims, coords, classes or None)

    @property
    def observed(self) -> Arrays:
        about = self._about
        return {} if about.observed is None else {about.outcome_name: np.array(about.observed)}

    @property
    def meanings(self) -> dict[str, str]:
        about = self._about
        own = {_OTHER_CLASSES: listed(about.labels.classes)} if about.labels.classes else {}
        return own | (about.recipe.formula.meanings() if about.recipe else {})

    def conformed(self, position: PyTree) -> PyTree:
        layout = (self._joint or self._posterior).layout
        return layout.unravel(layout.ravel(position))

    def coordinates(self, density: Any, position: PyTree) -> Coordinates:
        names = self._about.parameter_names(self._posterior)
        return density.coordinates(Layout.of(position))._replace(names=names)

    def placed(self, density: Any, place: Place, place_rows: Place) -> Target:
        """The density with its data on devices. Basis and centre stay on the host, in float64."""
        others = ("leftover", "groupings") if self._joint else ()
        arrays = place({name: getattr(density, name) for name in others})
        return dataclasses.replace(density, rows=place_rows(density.rows), **arrays)

    def position_names(self, shapes: dict[str, tuple[int, ...]]) -> list[str]:
        names = self.names
        if "class" in names.coords:  # a position has every class, where draws may have contrasts
            names.coords["class"] = names.classes or []
        shapes = shapes | {x: () for x in ("raw_sigma", "raw_dispersion") if x in shapes}
        return names.entries_of({leaf.removeprefix("raw_"): x for leaf, x in shapes.items()})

    def check(self, rows: Any, coordinates: Coordinates, mean: Array, factor: Factor) -> list[str]:
        if rows is None or self._about.alternative is None:
            return []
        return check_default_prior(rows, self._about.alternative, coordinates, mean, factor)

    def positions(self, draws: PyTree, rng: np.random.Generator) -> PyTree:
        return _normalising.positions(self._model, draws, rng)

    def log_constant(self, position: PyTree) -> float:
        return _normalising.log_constant(self._model, position)

    def prior_mass(self, position: PyTree, key: Any) -> tuple[float, float]:
        _normalising.refuse_flat(self._model, position)
        return 0.0, 0.0

    def pointwise(self, draws: PyTree, key: Array | None) -> Pointwise:
        if key is not None and self._about.observed is None:
            raise ValueError("posterior_predictive needs all the rows, and this model holds part.")
        fit, name = self._model._fit(draws), self._about.outcome_name
        return Pointwise(
            {name: _predict.log_likelihood(fit)},
            None if key is None else {name: _predict.replicate(fit, key)},
            {name: np.asarray(self._posterior.rows.weights) == 0},
        )
