"""What a regression's evidence needs: the positions of its draws, and its density's constant."""

import math

import jax
import numpy as np

from .._support.arrays import Array, Layout, PyTree, on_host
from .._support.compiled import compiled
from .._support.derivatives import value_and_grad
from .._support.functions import Flat, Target, evaluate
from ..rows._families import Ordinal
from ..rows._posterior import NormalPrior
from ..targets._freezing import freeze
from ..targets._problem import IMPROPER
from ._regression import Regression
from .joint import _inverse
from .joint._density import Joint

_BATCH = 16  # draws inverted at a time, since each may pass over the rows
_FAR = 1e6  # a relative step, over which a proper log prior falls by at least log(_FAR)/2


@compiled
def _positions(joint: Joint, draws: PyTree) -> PyTree:
    return jax.lax.map(lambda draw: _inverse.position_of(joint, draw), draws, batch_size=_BATCH)


@compiled.at_level(0)
def _beyond_likelihood(model: Regression, position: PyTree) -> tuple[Array, Array, PyTree]:
    """The log density, the priors' part of it, and the draw."""
    posterior = model._posterior
    if model._joint is None:
        centred = posterior.layout.unravel(
            posterior.basis.centred(posterior.layout.ravel(position))
        )
        return model(position), evaluate(posterior.prior, centred), model.constrain(position)
    return model(position), model._joint.log_prior(position), model.constrain(position)


def positions(model: Regression, draws: PyTree, rng: np.random.Generator) -> PyTree:
    """The position behind each draw, over one leading axis.

    Draws of contrasts between classes leave out the mean over classes. The data say nothing of that
    mean, so it is drawn afresh from its prior.
    """
    posterior, fit = model._posterior, model._fit(draws)
    if model._joint is not None:
        return _positions(freeze(model._joint, model.initial_position), fit.draws)
    if not model._description.has_contrasts(posterior):
        return fit.draws
    if not isinstance(posterior.prior, NormalPrior):
        raise ValueError(
            "With your own log_prior, the evidence needs every class's coefficients, and a "
            "formula's draws hold only their contrasts. Use models.multinomial."
        )
    basis = on_host(posterior.basis)
    working, size = basis.whiten(fit.coefficients), len(basis.prior_scale)
    working[:, :size] = rng.normal(size=(len(working), size)) / math.sqrt(basis.num_classes)
    return posterior.layout.unravel(basis.color(working))


@compiled.at_level(0)
def _prior_at(prior: Target, vectors: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda x: value_and_grad(prior, x))(vectors)


def refuse_flat(model: Regression, position: PyTree) -> None:
    """Raise if the user's prior looks improper: it barely falls far out in some direction.

    The directions are the axes, and those of the singular vectors of its gradients. Float64 is
    needed to stay on a flat one.
    """
    posterior = model._posterior
    if isinstance(posterior.prior, NormalPrior):
        return
    own = on_host({name: position[name] for name in posterior.initial_position})
    with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        layout = Layout.of(own)
        flat, prior = layout.ravel(own), Flat(freeze(posterior.prior, own), layout)
        size, units = len(flat), 1 + np.abs(flat)
        near = flat + units * np.random.default_rng(0).normal(size=(4 * size + 1, size))
        slopes = np.nan_to_num(_prior_at(prior, near)[1] * units, posinf=0, neginf=0)
        ways = np.vstack([np.eye(size), np.linalg.svd(slopes, full_matrices=False).Vh[::-1]])
        far = np.vstack([flat, flat + _FAR * units * ways, flat - _FAR * units * ways])
        values = np.asarray(_prior_at(prior, far)[0])
    for index in np.flatnonzero(values[1:] > values[0] - math.log(_FAR) / 2)[:1] % len(ways):
        names = model._description.parameter_names(posterior)
        moved = [names[x] for x in np.flatnonzero(abs(ways[index]) > abs(ways[index]).max() / 10)]
        raise ValueError(IMPROPER.format(", ".join(moved[:5]) + " together" * (len(moved) > 1)))


def log_constant(model: Regression, position: PyTree) -> float:
    """The constant that the model's log density leaves out of log(prior × likelihood).

    The pointwise log likelihoods include all their constants, so comparing their sum with the
    density at any one position gives the likelihood's part.
    """
    posterior, joint = model._posterior, model._joint
    if posterior.is_local:
        raise ValueError("The evidence needs all the rows, and this model holds part.")
    density, prior, draw = _beyond_likelihood(freeze(model, position), position)
    total = model.log_likelihood(draw).sum(dtype=float) + float(prior) - float(density)
    if isinstance(posterior.prior, NormalPrior):
        scales = on_host(posterior.prior.scale)
        scales = scales[:-1] if isinstance(posterior.family, Ordinal) else scales
        total -= np.log(scales * math.sqrt(math.tau)).sum()
    return total + (0.0 if joint is None else _inverse.log_constant(joint))
