"""PyMC models as targets, through PyTensor's JAX backend."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
from jax.tree_util import Partial

from .. import _checks
from .._arrays import Array, PyTree, default_float
from .._extras import require
from .._imported import ImportedModel, refuse_discrete


def _compile(inputs: list[Any], outputs: dict[str, Any]) -> Callable[[PyTree], dict[str, Array]]:
    """A JAX function from a dict of the inputs, by name, to a dict of the outputs."""
    from pymc.sampling.jax import get_jaxified_graph

    function = get_jaxified_graph(inputs, list(outputs.values())) if outputs else lambda *_: ()

    def apply(values: PyTree) -> dict[str, Array]:
        with warnings.catch_warnings():  # its graphs ask for float64 even where JAX has none
            warnings.filterwarnings("ignore", "Explicitly requested dtype")
            results = function(*(values[variable.name] for variable in inputs))
        return dict(zip(outputs, map(jax.numpy.asarray, results), strict=True))

    return apply


def from_pymc(model: Any = None) -> ImportedModel:
    """A target for `sample`, whose draws come back constrained, under the model's own names.

    Inside `with pm.Model():` the argument can be left out. The target holds the model's data as it
    is now. PyTensor turns on JAX's float64 mode when its JAX backend is first imported.
    """
    pm = require("pymc", "pymc", "from_pymc")
    if not (model is None or isinstance(model, pm.Model)):
        raise TypeError(f"model must be a pymc.Model, not a {type(model).__name__}.")
    model = pm.modelcontext(model)
    refuse_discrete([model.values_to_rvs[value].name for value in model.discrete_value_vars])
    if not model.free_RVs:
        raise ValueError("The model has no latent variables to sample.")

    variables = [*model.free_RVs, *model.deterministics]
    values = model.replace_rvs_by_values(variables)
    constrain = _compile(
        model.value_vars, {v.name: x for v, x in zip(variables, values, strict=True)}
    )
    logp = _compile(model.value_vars, {"logp": model.logp()})

    def pointwise(draw: dict[str, Array]) -> dict[str, Array]:
        plain = pm.model.transform.conditioning.remove_value_transforms(model)
        terms = plain.logp(plain.observed_RVs, sum=False)
        names = [variable.name for variable in plain.observed_RVs]
        return _compile(plain.value_vars, dict(zip(names, terms, strict=True)))(draw)

    start = {name: x.astype(default_float()) for name, x in model.initial_point(0).items()}
    dims = model.named_vars_to_dims.items()
    coords = ((axis, labels) for axis, labels in model.coords.items() if labels is not None)
    return ImportedModel(
        _checks.position(start),
        Partial(constrain),
        Partial(lambda position: logp(position)["logp"]),
        Partial(pointwise),
        tuple((name, tuple(axes)) for name, axes in dims if None not in axes),
        tuple(
            (axis, tuple(getattr(x, "item", lambda x=x: x)() for x in xs)) for axis, xs in coords
        ),
    )
