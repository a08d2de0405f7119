"""What a regression's evidence needs: the positions of its draws, and its density's constant."""

import math

import jax
import numpy as np

from .._support.arrays import Array, PyTree, on_host
from .._support.compiled import compiled
from .._support.functions import Target, evaluate
from ..rows._families import Ordinal
from ..rows._posterior import NormalPrior, Posterior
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


@compiled.at_level(0)
def _values(prior: Target, positions: PyTree) -> Array:
    return jax.vmap(lambda x: evaluate(prior, x))(positions)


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


def _refuse_flat(posterior: Posterior, names: tuple[str, ...], position: PyTree) -> None:
    """Raise if the user's prior looks improper: it barely falls far out along some coefficient."""
    layout = posterior.layout
    own = {name: position[name] for name in posterior.initial_position}
    flat, prior = layout.ravel(own), freeze(posterior.prior, own)
    steps = _FAR * np.diag(1 + np.abs(flat))
    values = np.asarray(
        _values(prior, layout.unravel(np.vstack([flat, flat + steps, flat - steps])))
    )
    for index in np.flatnonzero(values[1:] > values[0] - math.log(_FAR) / 2)[:1] % len(flat):
        raise ValueError(IMPROPER.format(names[index]))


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
    else:
        _refuse_flat(posterior, model._description.parameter_names(posterior), position)
    return total + (0.0 if joint is None else _inverse.log_constant(joint))
