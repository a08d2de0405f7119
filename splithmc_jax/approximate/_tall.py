"""The Laplace Gaussian of a tall regression, in a few passes over its rows."""

import math
from typing import Any

import numpy as np

from .._support import hosts
from .._support.arrays import cast, on_host
from .._support.compiled import accelerated
from ..maps._bijections import Affine
from ..rows._posterior import Posterior
from ..rows.splits._lines import Quadratic, centre_from_working
from ..rows.splits._taylor import Expansion, block_size, count_blocks, expand
from ._newton import Ascent, NewtonStep, newton

_SUBSAMPLE, _LEAST_ROWS, _LEAST_BLOCKS = 32, 2**14, 8  # one row in 32, but no fewer than these
# On a step in sds, and on the change in a log precision. The kicks make up for what is left.
_TOLERANCE = 0.15
_ROUNDING = 100  # times the float's precision, in a sum over many blocks


def strides(model: Posterior) -> list[int]:
    """For each stage of the fit, the one block of rows in so many that it reads."""
    least = max(math.ceil(_LEAST_ROWS / block_size(model)), _LEAST_BLOCKS)
    stride = min(count_blocks(model) // least, _SUBSAMPLE)
    return [stride, 1] if stride > 1 else [1]


@accelerated
def fit_tall(model: Posterior, first: Affine, stride: Any, most_passes: Any) -> Ascent:
    """Climb on one block in every `stride`. The result's `extra` is the last `Expansion`."""
    num_blocks = -(-count_blocks(model) // stride)
    share = cast(num_blocks / count_blocks(model), first.shift.dtype)

    def summed(gaussian: Affine, _: Any) -> tuple[Quadratic, Expansion]:
        centre = centre_from_working(model, gaussian.shift, gaussian.factor)
        expansion = expand(model, centre, num_blocks, stride)
        likelihood, prior = on_host(hosts.fetch((expansion.likelihood, expansion.prior)))
        # The prior is averaged over the Gaussian, which smooths a kink. That lowers its value.
        prior = prior._replace(mean=prior.mean + prior.curvature.trace() / 2)
        return Quadratic(
            *(a / share + b for a, b in zip(likelihood, prior, strict=True))
        ), expansion

    def is_done(gaussian: Affine, step: NewtonStep, _: NewtonStep) -> Any:
        return step.size * share < _TOLERANCE  # a subsample's own error is far larger

    rounding = _ROUNDING * float(np.finfo(model.layout.dtype).eps)
    return newton(summed, is_done, first, rounding, most_passes=most_passes)
