"""Named arrays as ArviZ holds them: an `InferenceData` under 0.23, and a `DataTree` under 1."""

import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from .._support.arrays import distinct
from .._support.extras import require
from ..targets._names import Names
from ._complex import parts_of

_LEAD = ("chain", "draw")
# A `DataTree` and its netCDF file read a name as a path, and the file ends a name at a null.
_ILLEGAL = re.compile(r"[/\0]|\A\.{0,2}\Z")


def to_arviz(
    groups: dict[str, dict[str, np.ndarray]],
    observed: dict[str, np.ndarray],
    names: Names,
    excluded: dict[str, np.ndarray],
    stat_names: Names | None = None,
) -> Any:
    """Build ArviZ's container from named arrays.

    `groups` holds arrays with leading axes (chain, draw), and `observed` those without. `excluded`
    marks the rows to leave out of each log likelihood. If there are predictive draws, those rows
    are dropped from them and from the observed data too, so that ArviZ can pair all three.
    """
    arviz = require("arviz", "arviz", "to_arviz")
    xarray = require("xarray", "arviz", "to_arviz")
    datasets, by_row = {}, {"log_likelihood"}
    if predicted := groups.get("posterior_predictive"):
        by_row |= {"posterior_predictive", "observed_data"}
        observed = {name: _like(x, predicted.get(name, x)) for name, x in observed.items()}
    groups = groups | ({"observed_data": observed} if observed else {})
    # A variable has one name in all the groups, by which ArviZ pairs them.
    legal = _legal_names([name for arrays in groups.values() for name in arrays], _LEAD)
    for group, arrays in groups.items():
        own = stat_names or Names({}, {}) if group == "sample_stats" else names
        dataset = _dataset(xarray, arrays, () if group == "observed_data" else _LEAD, own, legal)
        for name, mask in excluded.items() if group in by_row else ():
            dataset = _without_rows(dataset, legal[name], mask) if mask.any() else dataset
        datasets[group] = _without_complex(dataset)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)


def _legal_names(names: Iterable[Any], taken: Collection[str]) -> dict[Any, str]:
    """Map each name to a distinct one that ArviZ can hold. Names already legal have priority."""
    mended = {name: _ILLEGAL.sub("_", str(name)) for name in names}
    order = sorted(mended, key=lambda name: mended[name] != name)
    return dict(zip(order, distinct([mended[name] for name in order], taken), strict=True))


def _dataset(
    xarray: Any,
    arrays: dict[str, np.ndarray],
    lead: tuple[str, ...],
    names: Names,
    legal: dict[Any, str],
) -> Any:
    """One group as a `Dataset`. No axis shares a name by accident with an axis or a variable."""
    shapes = {name: np.shape(values)[len(lead) :] for name, values in arrays.items()}
    fitting = names.fitting(_with_event_axes(shapes, names))
    taken = [*_LEAD, *(legal[name] for name in arrays)]
    axes = _legal_names((axis for own in fitting.dims.values() for axis in own), taken)
    taken += axes.values()
    variables = {}
    for name, shape in shapes.items():
        if name in fitting.dims:
            own = [axes[axis] for axis in fitting.dims[name][: len(shape)]]
        else:
            own = distinct([f"{legal[name]}_dim_{axis}" for axis in range(len(shape))], taken)
        variables[legal[name]] = ((*lead, *own), arrays[name])
    dataset = xarray.Dataset(variables, attrs={"inference_library": "splithmc_jax"})
    labels = {axes[axis]: own for axis, own in fitting.coords.items()}
    for axis, size in dataset.sizes.items():
        dataset = dataset.assign_coords(_coordinates(xarray, axis, labels.get(axis, range(size))))
    return dataset


def _without_complex(dataset: Any) -> Any:
    """Split complex variables into two real ones, since ArviZ and netCDF refuse them."""
    for name, values in dataset.data_vars.items():
        if np.iscomplexobj(values):
            dataset = dataset.drop_vars(name).assign(parts_of(name, values, dataset.variables))
    return dataset


def _like(observed: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """`observed` as integers, if it is whole and `predicted` has an integer dtype.

    ArviZ tells counts from measurements by their dtype.
    """
    is_whole = predicted.dtype.kind in "iu" and np.array_equal(observed, np.floor(observed))
    return observed.astype(np.int64) if is_whole else observed


def _without_rows(dataset: Any, name: str, mask: np.ndarray) -> Any:
    """`dataset` with the masked rows of the variable `name` dropped.

    A masked row is not an observation, and `loo` fails on its constant log likelihood.
    """
    values, (axis,) = dataset[name], distinct([f"{name}_row"], dataset.variables)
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
    """`shapes`, each extended by the named trailing axes that it lacks.

    A multivariate outcome's log likelihood lacks the outcome's last axes, but should keep the names
    of the others.
    """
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
