"""The default prior: independent normals with mean zero."""

from typing import Any

import numpy as np

from .. import _checks
from .._arrays import Array, PyTree, is_traced, namespace, pytree, ravel
from ._tables import to_numbers, to_numpy


@pytree
class NormalPrior:
    scale: Array  # flat, like the position

    def __call__(self, position: PyTree) -> Array:
        flat = ravel(position)
        return -((flat / self.scale.astype(flat.dtype)) ** 2).sum() / 2


def read_scales(coef: Any, intercept: Any | None, names: Any, num_columns: int) -> Array:
    """A prior scale for each column, and last for the intercept if there is one."""
    if names and hasattr(coef, "keys"):  # a dict or a pandas Series, matched by name
        by_name = {str(name): coef[name] for name in coef.keys()}  # noqa: SIM118
        if set(by_name) == set(names):
            coef = [by_name[name] for name in names]
        elif isinstance(coef, dict) or set(by_name) & set(names):
            raise ValueError(f"coef_scale names {list(by_name)}, but X has {list(names)}.")
    if is_traced(coef):
        coef = namespace(coef).asarray(coef)
    elif np.ndim(coef) == 0:
        coef = _checks.positive("The prior scale coef_scale", coef)
    else:
        coef = to_numbers(to_numpy(coef, "coef_scale"), "coef_scale").astype(np.float64)
        for index in np.flatnonzero(~(np.isfinite(coef) & (coef > 0)))[:1]:
            _checks.positive(f"The prior scale coef_scale[{index}]", coef.flat[index])
    if np.shape(coef) not in ((), (num_columns,)):
        raise ValueError(
            f"coef_scale must be one prior scale, or one for each of {num_columns} columns, "
            f"but it has shape {np.shape(coef)}."
        )
    xp = namespace(coef, intercept)
    scales = xp.broadcast_to(coef, (num_columns,))
    if intercept is None:
        return scales
    return xp.append(scales, _checks.positive("The prior scale intercept_scale", intercept))
