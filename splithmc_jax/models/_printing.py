"""The text of a printed regression: its size, formula, groups and priors."""

import numpy as np

from .._support.arrays import is_traced
from ..rows._posterior import NormalPrior, Posterior
from ._description import Description
from .joint._auxiliary import Cutpoints
from .joint._density import Joint

_MAX_LISTED = 20
_NAMES = {"Normal": "Linear", "NegativeBinomial": "Negative binomial"}


def describe(model: Posterior, about: Description, joint: Joint | None) -> str:
    family = _NAMES.get(name := type(model.family).__name__, name)
    size, num_rows = (joint or model).layout.size, model.rows.weights.size
    title = f"{family} regression with {size} parameters and {num_rows} rows"
    if is_traced(model, joint) or (joint is None and about.recipe is None):
        return f"<{title}>"
    lines = [title] + ([f"Formula: {about.recipe.formula.text}"] if about.recipe else [])
    if about.labels.classes:
        lines.append(f"Classes, in order: {', '.join(map(repr, about.labels.classes))}")
    lines += [f"Groups: {factor.name} has {len(factor.levels)}" for factor in about.factors]
    return "\n".join([*lines, "Priors:", *(f"  {line}" for line in _priors(model, about, joint))])


def _priors(model: Posterior, about: Description, joint: Joint | None) -> list[str]:
    scales = np.asarray(model.basis.prior_scale)
    columns = about.labels.columns or range(model.layout.shapes[0][0])
    lines = [f"coef[{x}] ~ Normal(0, {y:.3g})" for x, y in zip(columns, scales, strict=False)]
    if len(lines) > _MAX_LISTED:
        lines[_MAX_LISTED:] = [f"… and {len(lines) - _MAX_LISTED} more coefficients"]
    where = "" if model.basis.means is None else ", at the means of the columns"
    has_cutpoints = joint is not None and isinstance(joint.auxiliary, Cutpoints)
    if model.has_intercept and not has_cutpoints:
        lines.append(f"intercept ~ Normal(0, {scales[-1]:.3g}){where}")
    if not isinstance(model.prior, NormalPrior):
        lines = ["coefficients ~ log_prior"]
    elif about.has_contrasts(model):
        lines.append("These are for each class, before the first is subtracted.")
    if joint is None:
        return lines
    lines += [line + where * has_cutpoints for line in joint.auxiliary.describe()]
    terms = {factor.name: factor.term_names for factor in about.factors}
    for group in joint.groupings:
        means = zip(terms[group.name], np.asarray(group.spread.mean), strict=True)
        where = "" if group.origin is None else ", at the mean of any column that does not span 0"
        lines += [
            f"sd.{group.name}[{x}] ~ Exponential(mean {y:.3g}){where * (x == 'Intercept')}"
            for x, y in means
        ]
        if max(group.blocks) > 1:
            lines.append(f"corr.{group.name} ~ LKJ({float(group.concentration):g}){where}")
    return lines
