"""`ImportedModel`, the target that a model from another library becomes, and its `Problem`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._support import checks
from .._support.arrays import STATIC, Array, PyTree, is_traced, pytree
from .._support.compiled import compiled
from .._support.functions import Target, as_pytree
from ..targets._coordinates import Coordinates
from ..targets._freezing import freeze
from ..targets._names import Names
from ..targets._problem import IMPROPER, Arrays, Pointwise, Problem, problem_of
from ._kept import Aside, Kept

_BLOCK = 256  # draws
_SUMMED_OUT = (
    "{} depends on the discrete sites {}, which are summed out and have no draws. Draw them with "
    "numpyro.infer.Predictive(..., infer_discrete=True), or sum them out by hand."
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
            raise ValueError(_SUMMED_OUT.format("The log likelihood of a row", list(sites)))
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


def _flatten(contents: Contents, draws: Any) -> tuple[tuple[int, ...], dict[str, np.ndarray]]:
    """The shape (chains, draws), and the variables that the model reads, with those axes merged."""
    draws, needs = getattr(draws, "draws", draws), contents.needs
    if absent := [name for name in needs if name not in draws]:
        raise ValueError(f"The draws lack {absent}, which the model has.")
    lead = np.shape(draws[needs[0]])[:2]
    count = lead[0] * lead[1]
    flat = {name: np.reshape(draws[name], (count, *np.shape(draws[name])[2:])) for name in needs}
    return lead, jax.device_get(checks.position(flat, "draws"))


def for_each_draw(
    function: Callable[[PyTree], dict[str, Array]], draws: PyTree, what: str
) -> dict[str, np.ndarray]:
    """Map a JAX function over one leading axis, a block at a time. `what` names its output."""
    count = len(jax.tree.leaves(draws)[0])
    one = jax.tree.map(lambda x: x[0], draws)
    frozen = freeze(function, one)
    shapes = jax.eval_shape(lambda draw: frozen(draw), one)
    size = count * sum(x.size * x.dtype.itemsize for x in shapes.values())
    checks.fits_in_memory(what, size, "Use fewer draws.")
    results = {name: np.empty((count, *x.shape), x.dtype) for name, x in shapes.items()}
    for start in range(0, count, _BLOCK):
        rows = np.minimum(np.arange(start, start + _BLOCK), count - 1)
        block = jax.tree.map(lambda x, rows=rows: x[rows], draws)
        for name, values in _each(frozen, block).items():
            results[name][rows] = values
    return results


@problem_of.register(ImportedModel)
class ImportedProblem(Problem):
    is_imported = True

    def __init__(self, model: ImportedModel) -> None:
        self.density, self.constrain = model._contents.logdensity, model.constrain
        self._model, self._contents = model, model._contents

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
        inverse = as_pytree(lambda draw: self._model.unconstrain(draw), "model")
        needed = {name: x for name, x in draws.items() if name in self._contents.needs}
        return for_each_draw(inverse, needed, "The positions")

    def log_constant(self, position: PyTree) -> float:
        for name in self._contents.improper:
            raise ValueError(IMPROPER.format(repr(name)))
        return 0.0

    def pointwise(self, draws: PyTree, key: Array | None) -> Pointwise:
        contents, new = self._contents, None
        if key is not None and not contents.summed_out:
            lead, flat = _flatten(contents, draws)
            advice = "If that changes the outcomes, as a truncation does, the draws are wrong."
            contents.warn_of_factors("The predictive draws follow", advice)
            new = _unflatten(lead, contents.replicate(contents.pointwise, key, flat))
        values = self._model.log_likelihood(draws)
        return Pointwise(values, new, {name: ~x.any((0, 1)) for name, x in values.items()})


@compiled
def _each(function: Callable[..., PyTree], draws: PyTree) -> PyTree:
    return jax.vmap(lambda draw: function(draw))(draws)
