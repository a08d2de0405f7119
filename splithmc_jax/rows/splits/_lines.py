"""Each row's best linear force under a Gaussian, and how much of its force that line misses.

Under the Gaussian a row's predictor is η ~ N(η⁰, ‖w‖²). Quadrature over it gives the line
slope − curvature·(η − η⁰) that is nearest in mean square to the derivative of its log likelihood.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._support import checks
from ..._support.arrays import (
    Array,
    PyTree,
    Scalar,
    cast,
    is_traced,
    matmul,
    namespace,
    on_host,
    ravel,
)
from ..._support.derivatives import value_and_grad
from ..._support.functions import evaluate
from ...gaussian import Gaussian, check_gaussian, factor_of
from ...targets._freezing import freeze
from .._families import Family
from .._posterior import NormalPrior, Posterior, over_rows
from .._rows import Rows, scan_rows

_NUM_NODES = 16
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(_NUM_NODES)
_BLOCK_ENTRIES = 2**20


def _einsum(subscripts: str, *arrays: Array) -> Array:
    if namespace(arrays) is np:
        return np.einsum(subscripts, *arrays, optimize=True)
    return jnp.einsum(subscripts, *arrays, precision=jax.lax.Precision.HIGHEST)


class Centre(NamedTuple):
    """One Gaussian in two forms: in the rows' working coordinates, and on the user's scale."""

    mean: Array  # (d,)
    root: Array  # (d, d): working coordinates are mean + root·z
    frame: Gaussian
    prior_frame: Gaussian | None  # `frame` for centred columns, if the prior is defined on those

    @property
    def for_prior(self) -> Gaussian:
        return self.frame if self.prior_frame is None else self.prior_frame


class Lines(NamedTuple):
    """Each row's best linear force, and a `score` for how much of the true force that misses.

    With K predictors a row, `predictor` and `slope` gain an axis, and `curvature` two.
    """

    predictor: Array
    log_likelihood: Array  # at that predictor
    slope: Array
    curvature: Array
    score: Array
    # (rows, 2): the third and fourth Hermite coefficients of what the line misses. None for K
    # predictors a row.
    hermite_terms: Array


class Quadratic(NamedTuple):
    """A log density's mean under the Gaussian, and its best force: gradient − curvature·z."""

    mean: Scalar
    gradient: Array
    curvature: Array


class Linearized(NamedTuple):
    likelihood: Quadratic
    prior: Quadratic
    lines: Lines
    rounding: Array  # the sd of rounding error in a sum of per-row differences


def centre_from_working(model: Posterior, mean: Array, root: Any) -> Centre:
    coordinates, dtype = model.coordinates(model.layout), model.layout.dtype
    centred = coordinates._replace(basis=model.basis.for_prior())
    return Centre(
        cast(mean, dtype),
        cast(root.matrix, dtype),
        coordinates.to_gaussian(mean, root),
        None if model.basis.means is None else centred.to_gaussian(mean, root),
    )


def log_prior(model: Posterior, centre: Centre, point: Array) -> Array:
    """The model's prior at a whitened point."""
    position = centre.for_prior.color(point)
    if namespace(model, position) is np:
        return model.prior_share * model.prior(position)
    return model.prior_share * evaluate(model.prior, position)


def centre_from_gaussian(model: Posterior, gaussian: Gaussian) -> Centre:
    coordinates = model.coordinates(model.layout)
    return centre_from_working(model, *coordinates.from_gaussian(gaussian))


@functools.lru_cache(maxsize=8)
def symmetric_points(size: int, num_pairs: int) -> np.ndarray:
    """A fixed cloud like a standard normal sample, with exactly zero mean and unit covariance."""
    half = np.linalg.qr(np.random.default_rng(0).normal(size=(num_pairs, size)))[0]
    return np.concatenate([half, -half]) * np.sqrt(num_pairs)


def _fit_scalar(family: Family, centre: Array, loadings: Array, y: PyTree) -> tuple[Any, ...]:
    nodes, weights = cast((_NODES, _WEIGHTS / _WEIGHTS.sum()), centre.dtype)
    xp = namespace(centre, loadings)
    spread = xp.linalg.norm(loadings[0], axis=-1)
    spread = xp.maximum(spread, 1e-4 * xp.abs(centre) + 1e-15)  # wide enough to survive rounding
    points = centre[None] + nodes[:, None] * spread[None]

    def at_points(function: Callable[[Array, PyTree], Array]) -> Any:
        return function(points, y) if xp is np else jax.vmap(function, (0, None))(points, y)

    values, forces = at_points(family.log_likelihood), at_points(family.slope)
    # Stein's identity, E ℓ″ = E xℓ′/σ, needs no second derivative, so it sees kinks too.
    slope, gain = matmul(weights, forces), matmul(weights * nodes, forces)
    missed = forces - slope[None] - nodes[:, None] * gain[None]
    score = matmul(weights, missed**2) * spread**2
    hermite = np.stack([(nodes**2 - 1) / 6**0.5, (nodes**3 - 3 * nodes) / 24**0.5]) * weights[None]
    hermite_terms = matmul(hermite, missed) * spread[None]
    return matmul(weights, values), slope, -gain / spread, score, hermite_terms.T


def _fit_vector(family: Family, centre: Array, loadings: Array, y: PyTree) -> tuple[Any, ...]:
    size = len(centre)
    covariance = _einsum("knd,lnd->nkl", loadings, loadings)
    padding = 1e-5 * jnp.trace(covariance, axis1=1, axis2=2) + 1e-15
    identity = jnp.eye(size, dtype=centre.dtype)
    root = jnp.linalg.cholesky(covariance + padding[:, None, None] * identity[None])
    nodes = symmetric_points(size, max(_NUM_NODES, 2 * size)).astype(centre.dtype)
    changes = _einsum("nkl,pl->pkn", root, nodes)
    values, forces, curvatures = (
        jax.vmap(function, (0, None))(centre[None] + changes, y)
        for function in (family.log_likelihood, family.slope, family.curvature)
    )
    slope, curvature = forces.mean(0), curvatures.mean(0)
    missed = forces - slope[None] + _einsum("kln,pln->pkn", curvature, changes)
    score = (_einsum("nkl,pkn->pln", root, missed) ** 2).sum(1).mean(0)
    return values.mean(0), slope, curvature, score, None


def fit_prior(model: Posterior, centre: Centre) -> Quadratic:
    """The prior's mean and best linear force under the Gaussian, over all d dimensions."""
    size, dtype = model.layout.size, model.layout.dtype
    if isinstance(model.prior, NormalPrior):
        frame, scale = centre.for_prior, model.prior.scale.astype(dtype)
        mean = ravel(frame.mean)[: len(scale)] / scale
        root = factor_of(frame).color(np.eye(size, dtype=dtype))[:, : len(scale)] / scale[None]
        share: Any = model.prior_share
        value = -((mean**2).sum() + (root**2).sum()) / 2
        return Quadratic(share * value, -share * matmul(root, mean), share * matmul(root, root.T))
    points = symmetric_points(size, max(2 * size, 64)).astype(dtype)
    prior = functools.partial(log_prior, model, centre)
    values, forces = jax.vmap(lambda z: value_and_grad(prior, z))(points)
    gain = matmul(points.T, forces) / len(points)
    return Quadratic(values.mean(), forces.mean(0), -(gain + gain.T) / 2)


@over_rows
def linearize(model: Posterior, centre: Centre) -> Linearized:
    """Fit each row's line in one pass, and sum the lines in whitened coordinates."""
    basis, family, size = model.basis, model.family, model.layout.size
    mean = basis.coefficients(centre.mean)
    root = basis.coefficients(centre.root.T).reshape(size, -1, mean.shape[-1])
    num_predictors = root.shape[1]

    def fit(rows: Rows) -> tuple[tuple[Quadratic, Array], Lines]:
        predictor = rows.predictor(mean)
        loadings = _einsum("nc,dkc->knd", rows.design, root)
        fit_lines = _fit_scalar if predictor.ndim == 1 else _fit_vector
        expected, slope, curvature, *missed = fit_lines(family, predictor, loadings, rows.y)
        weighted = loadings * rows.weights[None, :, None]
        square = curvature.reshape(num_predictors, num_predictors, -1)
        curved = (square[..., None] * loadings[None]).sum(1)
        at_centre = family.log_likelihood(predictor, rows.y)
        quadratic = Quadratic(
            rows.total(expected),
            _einsum("kn,knd->d", slope.reshape(num_predictors, -1), weighted),
            _einsum("knd,kne->de", weighted, curved),
        )
        lines = Lines(predictor.T, at_centre, slope.T, curvature.T, *missed)
        return (quadratic, rows.total(rows.weights * at_centre**2)), lines

    per_row = num_predictors * max(size, 2 * _NUM_NODES * num_predictors)
    (likelihood, squares), lines = scan_rows(fit, model.rows, max(_BLOCK_ENTRIES // per_row, 1))
    lines = lines._replace(score=lines.score * model.rows.weights**2)
    rounding = np.finfo(squares.dtype).eps * squares**0.5
    return Linearized(likelihood, fit_prior(model, centre), lines, rounding)


def count_rows(fraction: Any, num_rows: int) -> int:
    if is_traced(fraction):
        raise TypeError("fraction sets the shape of arrays, so it cannot be traced.")
    return round(checks.proportion("fraction", fraction) * num_rows)


def row_scores(model: Posterior, position: PyTree) -> Array:
    """A score for each row of how much it needs small steps: see `split_data`."""
    if isinstance(position, Gaussian):
        check_gaussian(position, model)
        model = freeze(model, model.initial_position)
        return linearize(model, centre_from_gaussian(model, position)).lines.score
    flat = model.layout.ravel(checks.start(model, position, "position"))
    basis, rows = on_host(model.basis), model.rows
    predictor = rows.predictor(basis.coefficients(basis.whiten(on_host(flat))))
    return model.family.urgency(predictor, rows.y, rows.weights)
