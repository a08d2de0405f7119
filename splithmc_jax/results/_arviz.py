"""Named arrays as ArviZ holds them: an `InferenceData` under 0.23, and a `DataTree` under 1."""

from typing import Any

import numpy as np

from .._support.extras import require
from ..targets._names import Names


def to_arviz(
    groups: dict[str, dict[str, np.ndarray]],
    observed: dict[str, np.ndarray],
    names: Names,
    excluded: dict[str, np.ndarray],
    stat_names: Names | None = None,
) -> Any:
    """`groups` holds arrays with leading axes (chain, draw), and `observed` those without.

    `excluded` marks the rows to leave out of each log likelihood. Beside predictive draws they
    go from those and from the observed data too, so that ArviZ can pair all three.
    """
    arviz = require("arviz", "arviz", "to_arviz")
    xarray = require("xarray", "arviz", "to_arviz")
    datasets, by_row = {}, {"log_likelihood"}
    if predicted := groups.get("posterior_predictive"):
        by_row |= {"posterior_predictive", "observed_data"}
        observed = {name: _like(x, predicted.get(name, x)) for name, x in observed.items()}
    for group, arrays in (groups | ({"observed_data": observed} if observed else {})).items():
        lead = [] if group == "observed_data" else ["chain", "draw"]
        shapes = {name: np.shape(values)[len(lead) :] for name, values in arrays.items()}
        own = stat_names or Names({}, {}) if group == "sample_stats" else names
        fitting = own.fitting(_with_event_axes(shapes, names))
        variables = {}
        for name, values in arrays.items():
            default = [f"{name}_dim_{axis}" for axis in range(len(shapes[name]))]
            variables[name] = (lead + fitting.dims.get(name, default)[: len(default)], values)
        dataset = xarray.Dataset(variables, attrs={"inference_library": "splithmc_jax"})
        for axis, size in dataset.sizes.items():
            labels = fitting.coords.get(axis, range(size))
            dataset = dataset.assign_coords(_coordinates(xarray, axis, labels))
        for name, mask in excluded.items() if group in by_row else ():
            dataset = _without_rows(dataset, name, mask) if mask.any() else dataset
        datasets[group] = dataset
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)


def _like(observed: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """ArviZ tells counts from measurements by their dtype."""
    is_whole = predicted.dtype.kind in "iu" and np.array_equal(observed, np.floor(observed))
    return observed.astype(np.int64) if is_whole else observed


def _without_rows(dataset: Any, name: str, mask: np.ndarray) -> Any:
    """A masked row is no observation, and `loo` fails on its constant log likelihood."""
    values, axis = dataset[name], f"{name}_row"
    lead = 2 * ("draw" in values.dims)
    if values.shape[lead : lead + mask.ndim] != mask.shape:  # one value is observed in every row
        return dataset
    index = (*[slice(None)] * lead, ~mask)
    if mask.ndim == 1:
        kept = values[index]
        is_shared = any(values.dims[lead] in x.dims for x in dataset.drop_vars(name).values())
        kept = kept.rename({values.dims[lead]: axis}) if is_shared else kept
    else:
        dims = (*values.dims[:lead], axis, *values.dims[lead + mask.ndim :])
        kept = type(values)(values.values[index], {axis: np.flatnonzero(~mask)}, dims)
    others = dataset.drop_vars(name)
    own = values.dims[lead : lead + mask.ndim]
    unused = [x for x in own if not any(x in other.dims for other in others.values())]
    return others.drop_dims(unused).assign({name: kept})


def _with_event_axes(shapes: dict[str, tuple[int, ...]], names: Names) -> dict[str, Any]:
    """A multivariate outcome's log likelihood lacks its last axes, and keeps the others' names."""
    padded = {}
    for name, shape in shapes.items():
        lacking = names.dims.get(name, [])[len(shape) :]
        padded[name] = (*shape, *(len(names.coords.get(axis, ())) for axis in lacking))
    return padded


def _coordinates(xarray: Any, axis: str, labels: Any) -> Any:
    import pandas  # xarray brings it

    index = pandas.Index(labels)
    if isinstance(index, pandas.MultiIndex):
        return xarray.Coordinates.from_pandas_multiindex(index, axis)
    return {axis: np.asarray(index) if pandas.api.types.is_string_dtype(index) else index}
