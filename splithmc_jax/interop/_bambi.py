"""Bambi models as targets. Bambi samples a PyMC model, and then rearranges the draws."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._support.arrays import Array, matmul
from .._support.extras import require
from ._imported import ImportedModel
from ._pymc import BAMBI_ROWS, Report, Values, import_model, to_jax

_OFFSET = "_offset"  # marks the standard normal behind a non-centred group effect
_GROUPS = "__factor_dim"


class _Centring(NamedTuple):
    """One linear predictor, whose intercept is sampled for centred columns."""

    intercept: str
    terms: list[str]
    means: np.ndarray

    def shift(self, values: Values) -> Array:
        shape = values[self.intercept].shape
        width = int(np.prod(shape))
        coefficients = jnp.concatenate([values[term].reshape(-1, width) for term in self.terms])
        return matmul(jnp.asarray(self.means, coefficients.dtype), coefficients).reshape(shape)


def _centrings(model: Any) -> list[_Centring]:
    from bambi.utils import get_aliased_name

    return [
        _Centring(
            get_aliased_name(part.component.intercept_term),
            [get_aliased_name(term) for term in part.component.common_terms.values()],
            np.asarray(part.design_matrix_without_intercept, np.float64).mean(0),
        )
        for part in model.backend.distributional_components.values()
        if part.design_matrix_without_intercept is not None
    ]


def _is_non_centred(inner: Any, variable: Any) -> bool:
    """Whether a variable is computed directly from the standard normal named `<name>_offset`."""
    offset = inner.named_vars.get(variable.name + _OFFSET)
    parents = [variable]
    while parents and not any(parent is offset for parent in parents):
        unnamed = [x for x in parents if x is variable or x.name not in inner.named_vars]
        parents = [parent for x in unnamed if x.owner for parent in x.owner.inputs]
    return bool(parents) and offset in inner.free_RVs


def _group_sds(inner: Any, effects: list[str]) -> Any:
    """A function from the reported variables, with offsets of one, to each effect's sd.

    An sd that is itself non-centred is read from its reported value, and not from its offset.
    """
    from pytensor.graph.replace import clone_replace

    known = [*inner.free_RVs, *(inner[name] for name in effects)]
    inputs = {variable: variable.type(name=variable.name) for variable in known}
    outputs = {
        name: clone_replace(inner[name], {x: y for x, y in inputs.items() if x is not inner[name]})
        for name in effects
    }
    return to_jax([*inputs.values()], outputs)


def from_bambi(model: Any) -> ImportedModel:
    """Import a `bambi.Model` as a target for `sample`, with draws as Bambi's `fit` reports them.

    The intercept is for the uncentred columns, group effects have names such as `1|g`, and
    values for each row, such as `mu`, are left out.
    """
    bambi = require("bambi", "bambi", "from_bambi")
    if not isinstance(model, bambi.Model):
        raise TypeError(f"model must be a bambi.Model, not a {type(model).__name__}.")
    if not model.built:
        model.build()
    inner, centrings = model.backend.model, _centrings(model)
    dims = {name: tuple(axes) for name, axes in inner.named_vars_to_dims.items()}
    derived = [
        variable
        for variable in inner.deterministics
        if BAMBI_ROWS not in dims.get(variable.name, ())
        and variable.name not in model.family.likelihood.params
    ]
    effects = [variable.name for variable in derived if _is_non_centred(inner, variable)]
    sds = _group_sds(inner, effects)

    # Bambi puts each variable's axes in the model's order, but with those of groups last.
    ranks = {axis: (axis.endswith(_GROUPS), rank) for rank, axis in enumerate(inner.coords)}
    names = [variable.name for variable in [*inner.free_RVs, *derived]]
    orders = {
        name: sorted(range(len(axes)), key=lambda i, axes=axes: ranks[axes[i]])  # type: ignore[misc]
        for name, axes in dims.items()
        if name in names and len(axes) == inner[name].ndim and set(axes) <= set(ranks)
    }

    def forward(values: Values) -> Values:
        values = values | {c.intercept: values[c.intercept] - c.shift(values) for c in centrings}
        hidden = [name + _OFFSET for name in effects]
        shown = {k: x for k, x in values.items() if k not in hidden}
        return {k: x.transpose(orders.get(k, range(x.ndim))) for k, x in shown.items()}

    def backward(draw: Values) -> Values:
        values = {k: x.transpose(np.argsort(orders.get(k, range(x.ndim)))) for k, x in draw.items()}
        values |= {c.intercept: values[c.intercept] + c.shift(values) for c in centrings}
        values |= {name + _OFFSET: jnp.ones_like(values[name]) for name in effects}
        return values | {name + _OFFSET: values[name] / sd for name, sd in sds(values).items()}

    dims |= {name: tuple(dims[name][i] for i in order) for name, order in orders.items()}
    return import_model(inner, Report([*inner.free_RVs, *derived], dims, forward, backward))
