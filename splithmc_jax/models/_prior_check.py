"""Warn when a regression's default prior, which knows nothing of units, has changed the answer."""

import numpy as np

from .._support.arrays import Array, on_host
from .._support.factors import Factor, densify
from .._support.hosts import fetch
from ..rows._basis import Basis
from ..rows._posterior import Posterior
from ..rows.splits._lines import Quadratic, centre_from_working, linearize
from ..targets._coordinates import Coordinates
from ._priors import DEFAULT_SCALE, Alternative
from .inputs._columns import MAX_COLUMNS

_NEGLIGIBLE = 0.2  # skip the check if the prior's share of precision and its pull in sds are less
_FAR = 1.0  # standard deviations that a mean must move, for a warning
_NARROW = 0.5  # or the factor by which an sd must shrink
_AT_ODDS = 2.0  # a warning also needs the data to put some parameter this many prior sds from 0


def check_default_prior(
    model: Posterior,
    alternative: Alternative,
    coordinates: Coordinates,
    mean: Array,
    factor: Factor,
) -> list[str]:
    """A list with a warning if the default and "auto" priors give clearly different posteriors.

    Both posteriors are approximated with the best quadratic fit to the log likelihood, which takes
    one pass over the rows and no draws.
    """
    if (size := len(mean)) > MAX_COLUMNS:
        return []
    basis, root = on_host(coordinates.basis), densify(factor, size, np.float64)
    # The first row is the Gaussian's mean, and each later one a whitened axis, as flat positions.
    frame = basis.color(np.vstack([mean, root.matrix.T]))
    own = _standardised(frame, basis)
    force, axes = own[1:] @ own[0], _contrasts(own[1:], basis.num_classes)
    if max(np.linalg.norm(force), np.linalg.norm(axes, 2) ** 2) < _NEGLIGIBLE:
        return []

    fit = linearize(model, centre_from_working(model, mean, root))
    likelihood = on_host(fetch(fit.likelihood))
    other = Basis(basis.columns, alternative.scale, alternative.means, basis.num_classes)
    reported = _contrasts(frame, basis.num_classes)
    mean, sd = _posterior(likelihood, own, reported)
    auto_mean, auto_sd = _posterior(likelihood, _standardised(frame, other), reported)

    is_doubtful = alternative.is_doubtful.repeat(basis.num_classes)
    is_at_odds = is_doubtful & (np.hypot(auto_mean, auto_sd) > _AT_ODDS * DEFAULT_SCALE)
    change = np.maximum(np.abs(mean - auto_mean) / auto_sd / _FAR, _NARROW * auto_sd / sd)
    if not is_at_odds.any() or not change.max() > 1:
        return []
    num_coefficients = size - basis.num_classes * model.has_intercept
    has_moved = (change[:num_coefficients] > 1).any()
    index = int(change[: num_coefficients if has_moved else None].argmax())
    return [
        f"The default prior, N(0, 5²), is too tight for the scale of these data. It puts "
        f"{coordinates.name(index)} at about {mean[index]:.2g} ± {sd[index]:.2g}, where a "
        f"prior scaled to the columns gives about {auto_mean[index]:.2g} ± {auto_sd[index]:.2g}. "
        'Pass coef_scale="auto" and intercept_scale="auto", or 5 for both if that prior is meant.'
    ]


def _standardised(frame: Array, basis: Basis) -> Array:
    """`frame` in the coordinates where the basis's prior is a standard normal."""
    return basis.centred(frame) / basis.prior_scale.repeat(basis.num_classes)


def _contrasts(flat: Array, num_classes: int) -> Array:
    """Flat positions less their mean over classes, of which the data say nothing."""
    if num_classes == 1:
        return flat
    by_class = flat.reshape(len(flat), -1, num_classes)
    return (by_class - by_class.mean(-1, keepdims=True)).reshape(flat.shape)


def _posterior(likelihood: Quadratic, prior: Array, frame: Array) -> tuple[Array, Array]:
    """Each parameter's posterior mean and sd, under a quadratic likelihood and a normal prior.

    `frame` holds a centre and then whitened axes, with a column for each parameter. `prior` holds
    the same in the coordinates where the prior is a standard normal.
    """
    values, axes = np.linalg.eigh(likelihood.curvature + prior[1:] @ prior[1:].T)
    root = axes / np.sqrt(np.maximum(np.abs(values), 1e-12))
    loadings = root.T @ frame[1:]
    shift = (likelihood.gradient - prior[1:] @ prior[0]) @ root
    return frame[0] + shift @ loadings, np.linalg.norm(loadings, axis=0)
