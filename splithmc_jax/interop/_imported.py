"""`ImportedModel`, the target that a model from another library becomes, and its `Problem`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from .._support import checks
from .._support.arrays import STATIC, Array, PyTree, is_traced, pytree
from .._support.compiled import compiled
from .._support.functions import Target, as_pytree
from ..sampling import sample
from ..targets._coordinates import Coordinates
from ..targets._freezing import freeze
from ..targets._names import Names
from ..targets._problem import IMPROPER, Arrays, Pointwise, Problem, problem_of
from ._kept import Aside, Kept

_BLOCK = 256  # draws
_PRIOR_ESS = 4000
_SUMMED_OUT = (
    "The log likelihood of a row depends on the discrete sites {}, which are summed out. Sum them "
    "out by hand, as with a mixture distribution for the observed site."
)
_UNDERFLOW = (
    "The chances of the discrete sites {} are too small to draw them in this precision. Use "
    "float64 (set JAX_ENABLE_X64=1)."
)
_UNCOUNTED = (
    "The evidence cannot count the constant of {}, which PyMC leaves out. {} Pass "
    "assume_normalised=True to take the density as it is."
)


@pytree
class Contents:
    logdensity: Target
    pointwise: Callable[[dict[str, Array]], dict[str, Array]]  # the log likelihood of one draw
    observed: dict[str, np.ndarray]
    # Simulates new outcomes on the host, given `pointwise`, a key, and draws with one leading axis.
    replicate: Callable[..., dict[str, np.ndarray]] = dataclasses.field(metadata=STATIC)
    needs: tuple[str, ...] = dataclasses.field(metadata=STATIC)  # variables `pointwise` reads
    dims: tuple[tuple[str, tuple[str, ...]], ...] = dataclasses.field(metadata=STATIC)
    coords: tuple[tuple[str, tuple[Any, ...]], ...] = dataclasses.field(metadata=STATIC)
    # For messages: the variable behind each entry of a position that has another name.
    aliases: tuple[tuple[str, str], ...] = dataclasses.field(default=(), metadata=STATIC)
    # For messages: the names of the factors or Potentials, which add straight to the log density.
    factors: tuple[str, ...] = dataclasses.field(default=(), metadata=STATIC)
    # Maps the variables in `needs` to a position. It runs the live model, and not a snapshot.
    inverse: Aside | None = dataclasses.field(default=None, metadata=STATIC)
    # The variables whose priors are improper.
    improper: tuple[str, ...] = dataclasses.field(default=(), metadata=STATIC)
    summed_out: tuple[str, ...] = dataclasses.field(default=(), metadata=STATIC)  # discrete sites
    # From a key and a draw to those sites given the data, and whether that worked.
    given_data: Aside | None = dataclasses.field(default=None, metadata=STATIC)
    log_constant: float = dataclasses.field(default=0.0, metadata=STATIC)
    # The variables whose densities lack a constant, and the joint prior of those and their parents.
    uncounted: tuple[str, ...] = dataclasses.field(default=(), metadata=STATIC)
    uncounted_prior: Aside | None = dataclasses.field(default=None, metadata=STATIC)
    has_angles: bool = dataclasses.field(default=False, metadata=STATIC)

    def warn_of_factors(self, what: str, advice: str) -> None:
        if self.factors:
            checks.warn(
                f"{what} only the observed variables, and not {', '.join(self.factors)}. {advice}"
            )


@pytree
class ImportedModel:
    """A log density over unconstrained values. `sample` returns its draws constrained.

    The target holds the model and its data as they were at the import.

    Attributes:
        initial_position: A start, on the unconstrained scale.
        constrain: Maps a position to the model's own variables, deterministics included.
    """

    initial_position: PyTree
    constrain: Callable[[PyTree], dict[str, Array]]
    _contents: Contents

    def __call__(self, position: PyTree) -> Array:
        return self._contents.logdensity(position)

    def unconstrain(self, values: dict[str, Array]) -> PyTree:
        """The position at which the model's variables have these values, as a draw holds them.

        Leading axes pass through, and deterministics may be left out.
        """
        contents = self._contents
        if absent := [name for name in contents.needs if name not in values]:
            raise ValueError(f"The values lack {absent}, which the model has.")
        if contents.inverse is None:
            raise ValueError("This model is from an earlier release. Import it again.")
        values = checks.position({name: values[name] for name in contents.needs}, "values")
        shapes = jax.eval_shape(lambda: self.constrain(self.initial_position))
        example = {name: shapes[name] for name in values}
        position = Kept.of(contents.inverse.value, example, "model's unconstrain")(values)
        if not is_traced(position):
            _check_inverse(values, self.constrain(position))
        return position

    def log_likelihood(self, draws: dict[str, Array]) -> dict[str, np.ndarray]:
        """The pointwise log likelihood of each observed variable, at constrained draws."""
        if sites := self._contents.summed_out:
            raise ValueError(_SUMMED_OUT.format(list(sites)))
        lead, flat = _flatten(self._contents, draws)
        advice = "If that holds data, write it as the distribution of an observed variable."
        self._contents.warn_of_factors("The log likelihood has", advice)
        values = for_each_draw(self._contents.pointwise, flat, "The pointwise log likelihood")
        return _unflatten(lead, values)


def _check_inverse(values: dict[str, Array], again: dict[str, Array]) -> None:
    for name, wanted in jax.device_get(values).items():
        tolerance = np.finfo(wanted.dtype).eps ** 0.3 * (np.abs(wanted) + np.abs(wanted).mean())
        if not (np.abs(np.asarray(again[name]) - wanted) <= tolerance).all():
            raise ValueError(
                f"No position gives this value of {name!r}. It lies outside its support, or else "
                "the model has changed since its import."
            )


def _unflatten(lead: tuple[int, ...], values: Arrays) -> Arrays:
    return {name: x.reshape(*lead, *x.shape[1:]) for name, x in values.items()}


def _excluded(log_likelihood: Arrays) -> Arrays:
    return {name: ~x.any((0, 1)) for name, x in log_likelihood.items()}


def _flatten(contents: Contents, draws: Any) -> tuple[tuple[int, ...], dict[str, np.ndarray]]:
    """The shape (chains, draws), and the variables that the model reads, with those axes merged."""
    draws, needs = getattr(draws, "draws", draws), contents.needs
    if absent := [name for name in needs if name not in draws]:
        raise ValueError(f"The draws lack {absent}, which the model has.")
    lead = np.shape(draws[needs[0]])[:2]
    count = lead[0] * lead[1]
    flat = {name: np.reshape(draws[name], (count, *np.shape(draws[name])[2:])) for name in needs}
    return lead, jax.device_get(checks.position(flat, "draws"))


def _keyed(function: Callable[..., PyTree], seed: Any, numbered: tuple[Array, PyTree]) -> PyTree:
    number, draw = numbered
    return function(jax.random.fold_in(jax.random.wrap_key_data(seed), number), draw)


def for_each_draw(
    function: Callable[..., PyTree], draws: PyTree, what: str, key: Array | None = None
) -> Any:
    """Map a JAX function over one leading axis, a block at a time. `what` names its output.

    With a `key`, the function takes a key of its own before each draw.
    """
    count = len(jax.tree.leaves(draws)[0])
    if key is not None:
        seed = np.asarray(jax.random.bits(key, jax.random.key_data(jax.random.key(0)).shape))
        function, draws = Partial(_keyed, function, seed), (np.arange(count, dtype="i4"), draws)
    one = jax.tree.map(lambda x: x[0], draws)
    frozen = freeze(as_pytree(function, "model"), one)
    shapes, structure = jax.tree.flatten(jax.eval_shape(lambda draw: frozen(draw), one))
    size = count * sum(x.size * x.dtype.itemsize for x in shapes)
    checks.fits_in_memory(what, size, "Use fewer draws.")
    results = [np.empty((count, *x.shape), x.dtype) for x in shapes]
    for start in range(0, count, _BLOCK):
        rows = np.minimum(np.arange(start, start + _BLOCK), count - 1)
        block = jax.tree.map(lambda x, rows=rows: x[rows], draws)
        for whole, part in zip(results, jax.tree.leaves(_each(frozen, block)), strict=True):
            whole[rows] = part
    return jax.tree.unflatten(structure, results)


@problem_of.register(ImportedModel)
class ImportedProblem(Problem):
    is_imported = True

    def __init__(self, model: ImportedModel) -> None:
        self.density, self.constrain = model._contents.logdensity, model.constrain
        self._model, self._contents = model, model._contents
        self.revision = int(bool(self._contents.summed_out) or self._contents.has_angles)

    @property
    def names(self) -> Names:
        parts = self._contents.dims, self._contents.coords
        dims, coords = ({name: list(x) for name, x in part} for part in parts)
        return Names(dims, coords)

    @property
    def observed(self) -> Arrays:
        return jax.device_get(self._contents.observed)

    def coordinates(self, density: Any, position: PyTree) -> Coordinates:
        return super().coordinates(density, position)._replace(aliases=self._contents.aliases)

    def position_names(self, shapes: dict[str, tuple[int, ...]]) -> list[str]:
        own = dict(self._contents.aliases)
        return self.names.entries_of({own.get(leaf, leaf): x for leaf, x in shapes.items()})

    def positions(self, draws: PyTree, rng: np.random.Generator) -> PyTree:
        needed = {name: x for name, x in draws.items() if name in self._contents.needs}
        return for_each_draw(self._model.unconstrain, needed, "The positions")

    def log_constant(self, position: PyTree) -> float:
        return self._contents.log_constant

    def prior_mass(self, position: PyTree, key: Any) -> tuple[float, float]:
        """Where a constant is missing, it is the evidence of a run on the prior alone."""
        contents = self._contents
        for name in contents.improper:
            raise ValueError(IMPROPER.format(repr(name)))
        if not (names := ", ".join(map(repr, contents.uncounted))):
            return 0.0, 0.0
        if contents.uncounted_prior is None:
            raise ValueError(_UNCOUNTED.format(names, "An observed variable's cannot be measured."))
        prior, needs = contents.uncounted_prior.value
        with checks.collected_warnings() as notes:
            start = {name: position[name] for name in needs}
            run = sample(key, prior, start, min_ess=_PRIOR_ESS, progress=False)
            found = run.log_evidence(key=key)
        for note in notes:
            raise ValueError(_UNCOUNTED.format(names, f"A run on the prior warned: {note}"))
        return found

    def pointwise(self, draws: PyTree, key: Array | None) -> Pointwise:
        contents = self._contents
        if key is None:
            values = self._model.log_likelihood(draws)
            return Pointwise(values, None, _excluded(values))
        advice = "If that changes the outcomes, as a truncation does, the draws are wrong."
        contents.warn_of_factors("The predictive draws follow", advice)
        lead, flat = _flatten(contents, draws)
        if contents.given_data is None:
            new = _unflatten(lead, contents.replicate(contents.pointwise, key, flat))
            return self.pointwise(draws, None)._replace(predictive=new)
        first, second = jax.random.split(key)
        what = "The draws of the discrete sites"
        latent, is_sound = for_each_draw(contents.given_data.value, flat, what, first)
        if not is_sound.all():
            raise ValueError(_UNDERFLOW.format(list(contents.summed_out)))
        flat |= {name: latent[name] for name in contents.summed_out}
        new = _unflatten(lead, contents.replicate(contents.pointwise, second, flat))
        some = for_each_draw(contents.pointwise, {k: x[:_BLOCK] for k, x in flat.items()}, what)
        return Pointwise({}, new, _excluded(_unflatten((1, -1), some)), _unflatten(lead, latent))


@compiled
def _each(function: Callable[..., PyTree], draws: PyTree) -> PyTree:
    return jax.vmap(lambda draw: function(draw))(draws)
