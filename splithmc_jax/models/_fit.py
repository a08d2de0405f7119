"""A regression's draws, checked and laid out for prediction."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._support import checks
from .._support.arrays import Layout, PyTree, on_host
from ..rows._posterior import Posterior
from ..targets._origins import Groups, check_origin
from ._description import Description
from .inputs._factors import GroupFactor
from .joint._auxiliary import Auxiliary
from .joint._density import Joint


class Fit(NamedTuple):
    """A regression with its draws. Each array of draws is flattened to one leading axis."""

    model: Posterior
    about: Description
    lead: tuple[int, ...]  # the axes that the draws came with
    coefficients: np.ndarray  # flat, in float64, with the intercept and all classes
    auxiliary: Auxiliary | None
    values: np.ndarray | None  # draws of the family's own parameter, such as sigma
    draws: PyTree

    @classmethod
    def of(cls, model: Posterior, about: Description, joint: Joint | None, draws: PyTree) -> "Fit":
        groups: Groups = {x.name: (x.levels, x.term_names) for x in about.factors}
        check_origin(draws := getattr(draws, "draws", draws), about.labels, groups)
        draws, example = checks.position(draws, "draws"), model.initial_position
        if joint is not None:
            example = jax.eval_shape(joint.constrain, joint.initial_position)
        elif about.has_contrasts(model):
            example = jax.tree.map(lambda x: x[..., 1:], example)
        found, own = Layout.of(draws).shapes[0], example["coef"].shape
        lead = found[: len(found) - len(own)]
        expected = jax.tree.map(lambda x: np.broadcast_to(0.0, lead + x.shape), example)
        checks.same_shapes(draws, "draws", expected, "a set of this model's draws")
        count = math.prod(lead)
        draws = jax.device_get(draws)
        draws = jax.tree.map(lambda x: np.reshape(x, (count, *x.shape[len(lead) :])), draws)

        parts = [draws["coef"]]
        if model.has_intercept:  # an ordinal model's is in its cutpoints
            parts.append(draws.get("intercept", np.zeros(count)))
        if about.has_contrasts(model):
            parts = [np.insert(part, 0, 0, axis=-1) for part in parts]
        flat = np.concatenate([x.reshape(count, x[0].size) for x in on_host(parts)], axis=1)
        if joint is None or joint.auxiliary.name is None:
            return cls(model, about, lead, flat, None, None, draws)
        return cls(model, about, lead, flat, joint.auxiliary, draws[joint.auxiliary.name], draws)

    def with_new_groups(self, factors: Sequence[GroupFactor], key: Any) -> "Fit":
        """A copy of the fit in which each new group has a fresh random effect in each draw.

        Without a key the seed is fixed, and the effects' signs alternate between draws, which
        steadies a mean over the draws.
        """
        rng = np.random.default_rng(0 if key is None else np.asarray(jax.random.key_data(key)))
        effects, count = dict(self.draws.get("effects", {})), len(self.coefficients)
        for factor in factors:
            if (num_new := factor.index.max() + 1 - len(factor.levels)) <= 0:
                continue
            shape = (count, num_new, factor.shape[1])
            checks.fits_in_memory("The new effects", 16 * math.prod(shape), "Use fewer new groups.")
            fresh = rng.standard_normal(shape)
            if key is None:
                fresh[1::2] = -fresh[: count - 1 : 2]
            if factor.name in self.draws.get("corr", {}):
                values, axes = np.linalg.eigh(self.draws["corr"][factor.name])
                fresh = (fresh * np.sqrt(np.maximum(values, 0))[:, None]) @ axes.mT
            fresh *= self.draws["sd"][factor.name][:, None]
            effects[factor.name] = np.concatenate([effects[factor.name], fresh], axis=1)
        return self._replace(draws=self.draws | {"effects": effects})

    def effects_on(self, factors: Sequence[GroupFactor], rows: slice) -> Any:
        """What the group effects add to the predictor of each of these rows."""
        pairs = ((self.draws["effects"][x.name][:, x.index[rows]], x.terms[rows]) for x in factors)
        return sum(np.einsum("dnq,nq->dn", *pair) for pair in pairs)
