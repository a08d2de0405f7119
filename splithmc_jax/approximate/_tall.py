"""The Laplace Gaussian of a tall regression, in a few passes over its rows."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._support.arrays import on_host
from .._support.factors import Dense
from .._support.hosts import fetch
from ..rows._posterior import Posterior
from ..rows.splits._lines import centre_from_working
from ..rows.splits._taylor import Expansion, block_size, count_blocks, expand

_SUBSAMPLE, _LEAST_ROWS, _LEAST_BLOCKS = 32, 2**14, 8  # one row in 32, but no fewer than these
_MAX_STEPS = 50
# On a step in sds, and on the change in a log precision. The kicks make up for what is left.
_TOLERANCE = 0.15
_LONGEST_WIDENING = 1e6  # of a variance in one step, where the rows have almost no curvature
_ROUNDING = 100  # times the float's precision, in a sum over many blocks
_SHORTENING = 4


class TallFit(NamedTuple):
    """A Gaussian in the model's working coordinates, and the expansion about it."""

    mean: np.ndarray
    root: Dense
    expansion: Expansion


def fit_tall(
    model: Posterior, start: np.ndarray, after_pass: Callable[[float], None]
) -> TallFit | None:
    """Fit by Newton's method on a subsample and then on all rows. None if it does not converge.

    `after_pass` is told the share of the rows that each pass read.
    """
    num_blocks, identity = count_blocks(model), np.eye(len(start))
    least = max(math.ceil(_LEAST_ROWS / block_size(model)), _LEAST_BLOCKS)
    stride = min(num_blocks // least, _SUBSAMPLE)
    mean, root = start, Dense(identity, identity)
    if stride > 1 and (rough := _newton(model, mean, root, stride, after_pass)):
        mean, root = rough.mean, rough.root
    return _newton(model, mean, root, 1, after_pass)


def _newton(
    model: Posterior,
    mean: np.ndarray,
    root: Dense,
    stride: int,
    after_pass: Callable[[float], None],
) -> TallFit | None:
    num_blocks = math.ceil(count_blocks(model) / stride)
    share, epsilon = num_blocks / count_blocks(model), np.finfo(model.layout.dtype).eps
    best, step = -np.inf, np.zeros_like(mean)
    for _ in range(_MAX_STEPS):
        centre = centre_from_working(model, mean, root)
        expansion = expand(model, centre, np.int32(num_blocks), np.int32(stride))
        likelihood, prior = on_host(fetch((expansion.likelihood, expansion.prior)))
        after_pass(share)
        # The prior is averaged over the Gaussian, which smooths a kink. That lowers its value.
        prior = prior._replace(mean=prior.mean + np.trace(prior.curvature) / 2)
        value, gradient, curvature = (a / share + b for a, b in zip(likelihood, prior, strict=True))
        is_finite = np.isfinite(gradient).all() and np.isfinite(curvature).all()
        if not (is_finite and value > best - 1 - _ROUNDING * epsilon * abs(value)):
            if not step.any():
                return None
            mean, step = mean - step + step / _SHORTENING, step / _SHORTENING
            continue
        precisions, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        roots = np.sqrt(np.maximum(np.abs(precisions), 1 / _LONGEST_WIDENING))
        whitened = axes.T @ gradient / roots
        distance = np.linalg.norm(whitened) * share  # a subsample's own error is far larger
        if max(distance, 2 * np.abs(np.log(roots)).max() * share) < _TOLERANCE:
            return TallFit(mean, root, expansion)
        root = Dense(root.matrix @ (axes / roots), (axes * roots).T @ root.inverse)
        best, step = value, np.asarray(root.color(whitened))
        mean = mean + step
    return None
