"""NumPyro models as targets."""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from .._support import checks
from .._support.arrays import Array, Layout, PyTree, default_float, is_traced
from .._support.compiled import bound_eager_programs, compiled
from .._support.extras import require
from .._support.functions import as_pytree
from ..targets._fingerprint import digest
from ..targets._freezing import snapshot
from ..targets._tracing import Traced, afresh, trace
from . import _common, _enumeration, _idle, _typical
from ._imported import Contents, ImportedModel, for_each_draw
from ._kept import CHANGED, Aside, Kept
from ._sites import (
    dims_of,
    factor_names,
    is_enumerated,
    is_improper,
    is_latent,
    observed_sites,
    unconstrained,
    warn_of_fixed,
)

_NUM_PRIOR_DRAWS = 16
_SPREAD = 0.3  # in prior sds: enough to break a symmetry
_NO_MAP = (
    "The site {0!r} lies on {1}, which NumPyro cannot map to the real line. Reparameterise it with "
    "numpyro.handlers.reparam, as by config={{{0!r}: ProjectedNormalReparam()}} for a direction."
)
_MARK = ' Or mark each with infer={"enumerate": "parallel"}.'

_one_at_a_time = threading.RLock()  # all threads share NumPyro's stack of handlers

Model = Callable[[], Any]


def _call(model: Callable[..., Any], args: tuple, kwargs: dict) -> Any:
    return model(*args, **kwargs)


def _seeded(model: Model, seed: int = 0) -> Model:
    """The model with a fixed seed. A `numpyro.param` may need a key for its value.

    That value then stays fixed, as it does in NumPyro.
    """
    from numpyro.handlers import seed as with_seed

    return with_seed(model, jax.random.key(seed))


def _logdensity(
    model: Model, idle: dict[str, Array], position: PyTree, depth: int | None = None
) -> Array:
    from numpyro.handlers import trace

    with _one_at_a_time:
        value = -_enumeration.potential_energy(watched := trace(_seeded(model)), depth, position)
    return value + _idle.logdensity(watched.trace, idle, position) if idle else value


def _constrain(model: Model, position: PyTree, hidden: tuple[str, ...] = ()) -> dict[str, Array]:
    from numpyro.infer.util import constrain_fn

    with _one_at_a_time:
        values = constrain_fn(_seeded(model), (), {}, position, return_deterministic=True)
    return {name: x for name, x in values.items() if name not in hidden}


def _unconstrain(model: Model, draw: dict[str, Array]) -> PyTree:
    return unconstrained(_sites(_seeded(model), data=draw))


def _reading(model: Model, discrete: dict[str, Any], position: PyTree) -> tuple[str, ...]:
    """The deterministics that read a discrete site, and so have no value once it is summed out."""
    from numpyro.handlers import condition

    def values(discrete: dict[str, Array]) -> dict[str, Array]:
        return _constrain(condition(model, discrete), jax.tree.map(jax.numpy.asarray, position))

    return tuple(sorted(_enumeration.readers(values, discrete))) if discrete else ()


def _sites(model: Model, **values: Any) -> dict[str, dict[str, Any]]:
    from numpyro.handlers import substitute, trace

    with _one_at_a_time:
        return trace(substitute(model, **values)).get_trace()


def _outcomes(model: Model, draw: dict[str, Array]) -> dict[str, dict[str, Any]]:
    return observed_sites(_sites(_seeded(model), data=draw))


def _given_params(model: Model, params: dict[str, PyTree], position: PyTree) -> Array:
    from numpyro.handlers import substitute

    return _logdensity(substitute(model, params), {}, position)


def _term(model: Model, name: str, position: PyTree) -> Array:
    site = _sites(_seeded(model), data=_constrain(model, position))[name]
    return site["fn"].log_prob(site["value"])


def _pointwise(model: Model, draw: dict[str, Array]) -> dict[str, Array]:
    return {name: s["fn"].log_prob(s["value"]) for name, s in _outcomes(model, draw).items()}


def _outcomes_anew(model: Model, key: jax.Array, numbered: tuple[Array, Any]) -> dict[str, Array]:
    """Simulate each observed site, given one draw and the other sites' observed values."""
    number, draw = numbered
    sites = _outcomes(model, draw)
    keys = jax.random.split(jax.random.fold_in(jax.random.wrap_key_data(key), number), len(sites))
    outcomes = {}
    for own, (name, site) in zip(keys, sites.items(), strict=True):
        try:
            outcomes[name] = site["fn"].expand(site["fn"].log_prob(site["value"]).shape).sample(own)
        except NotImplementedError:
            raise ValueError(f"The distribution of {name!r} has no way to draw from it.") from None
    return outcomes


class _Replicate(Aside):
    """Simulates new outcomes with the live model, after checking that it matches the import."""

    def __call__(self, as_imported: Any, key: Array, draws: Any) -> dict[str, np.ndarray]:
        model, first = self.value, {name: x[:1] for name, x in draws.items()}
        old, new = (
            for_each_draw(pointwise, first, "The log likelihood")
            for pointwise in (as_imported, as_pytree(Partial(_pointwise, model), "model"))
        )
        if old.keys() != new.keys() or not all(
            x.shape == new[name].shape and np.allclose(x, new[name], 1e-4, 1e-4, equal_nan=True)
            for name, x in old.items()
        ):
            raise ValueError(CHANGED)
        seed = np.asarray(jax.random.bits(key, jax.random.key_data(jax.random.key(0)).shape))
        numbered = np.arange(len(next(iter(draws.values()))), dtype=np.int32), draws
        simulate = as_pytree(Partial(_outcomes_anew, model, seed), "model")
        return for_each_draw(simulate, numbered, "The predictive draws")


def _survey(model: Model, found: dict[str, Any], spread: Array) -> tuple[PyTree, PyTree]:
    """Run the model once, and record in `found` what its sites show, such as shapes and plates.

    Returns a typical position, and the observed values that the model computes itself. `spread` is
    traced, so that NumPyro cannot reject any value as invalid.
    """
    from numpyro.distributions import Delta

    rng = np.random.default_rng(0)

    def typical(site: dict[str, Any]) -> Array | None:
        if not is_latent(site) or site["fn"].support.is_discrete:
            return None
        try:
            return _typical.value(site["fn"], site["kwargs"].get("sample_shape", ()), spread, rng)
        except NotImplementedError as error:
            raise ValueError(_NO_MAP.format(site["name"], site["fn"].support)) from error

    sites = _sites(_seeded(model), substitute_fn=typical)
    summed = {name: site["value"] for name, site in sites.items() if is_enumerated(site)}
    latent = {x: site["fn"] for x, site in sites.items() if is_latent(site) and x not in summed}
    discrete = [name for name, fn in latent.items() if fn.support.is_discrete]
    _common.refuse_unsuitable(latent, discrete, _MARK)
    for name, site in sites.items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(f"The plate {name!r} subsamples, but exact draws need all the data.")
        if isinstance(latent.get(name), Delta):
            raise ValueError(
                f"The site {name!r} has a Delta distribution: use numpyro.deterministic."
            )
    params = {name: site["value"] for name, site in sites.items() if site["type"] == "param"}
    found["factors"], found["params"] = factor_names(sites), jax.eval_shape(lambda: params)
    found["terms"] = [name for name, site in sites.items() if site["type"] == "sample"]
    found["summed"], found["depth"] = (
        jax.eval_shape(lambda: summed),
        _enumeration.plate_depth(sites),
    )
    found["improper"] = tuple(name for name, fn in latent.items() if is_improper(fn))
    found["imputed"] = _idle.imputed_sites(sites)
    found["dims"] = tuple((n, axes) for n, site in sites.items() if (axes := dims_of(n, site)))
    found["observed"] = {name: site["value"] for name, site in observed_sites(sites).items()}
    return unconstrained(sites), {n: x for n, x in found["observed"].items() if is_traced(x)}


@compiled.at_level(0)
def _run(function: Callable[[Array], PyTree], argument: Array) -> PyTree:
    return function(argument)


def _from_prior(model: Model, layout: Layout, seed: int) -> Array:
    """A flat position drawn from the prior, or NaNs if NumPyro fails while drawing it."""
    from numpyro.infer import init_to_sample

    bound_eager_programs()
    with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JAXTypeError):
        position = unconstrained(_sites(_seeded(model, seed), substitute_fn=init_to_sample))
        return layout.ravel(jax.tree.map(np.asarray, position))
    return np.full(layout.size, np.nan)


def _starts(model: Model, layout: Layout, typical: Array) -> Iterator[np.ndarray]:
    """Batches of trial starts: a typical point and points near zero, more of those, prior draws."""
    batches = _common.scattered(np.zeros(layout.size))
    yield np.vstack([np.nan_to_num(typical, posinf=0, neginf=0), next(batches)])
    yield from batches
    yield np.stack([_from_prior(model, layout, seed + 1) for seed in range(_NUM_PRIOR_DRAWS)])


def from_numpyro(
    model: Callable[..., Any],
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
) -> ImportedModel:
    """Import a NumPyro model as a target for `sample`, with constrained draws under its own names.

    The target holds the model and its data as they are now. After a change, import it again.
    Discrete sites with `infer={"enumerate": "parallel"}` are summed out, with the extra `funsor`.
    The draws then hold neither them nor the deterministics that read them.

    >>> import numpyro, numpyro.distributions as dist
    >>> def model(y):
    ...     scale = numpyro.sample("scale", dist.LogNormal())
    ...     numpyro.sample("y", dist.Normal(0, scale), obs=y)
    >>> target = shmc.interop.from_numpyro(model, (jnp.linspace(-2, 2, 20),))
    >>> print(shmc.sample(0, target).draws["scale"].min() > 0)
    True
    """
    require("numpyro", "numpyro", "from_numpyro")
    _bind_submodules()
    if not callable(model):
        raise TypeError(f"model must be a NumPyro model function, not a {type(model).__name__}.")
    with _one_at_a_time, checks.muted_warnings("Out-of-support"):  # as some trial starts will be
        given = model, tuple(model_args), dict(model_kwargs or {})
        return _import(Partial(_call, *given), functools.partial(_at_home, *given))


def _bind_submodules() -> None:
    """Bind each loaded NumPyro submodule as an attribute of its parent, where that is missing.

    ArviZ loads NumPyro lazily. If `numpyro.distributions` is then imported first, Python runs it
    twice, and the second copy lacks the submodules that NumPyro's own functions look up in it.
    """
    for name, module in list(sys.modules.items()):
        parent, _, child = name.rpartition(".")
        if parent.startswith("numpyro.") and parent in sys.modules:
            vars(sys.modules[parent]).setdefault(child, module)


def _import(bound: Model, at_home: Callable[..., Array]) -> ImportedModel:
    found: dict[str, Any] = {}
    survey = Partial(lambda bound, spread: _survey(bound, found, spread), bound)
    spread = np.asarray(_SPREAD, default_float())
    example, computed = results = _run(snapshot(survey, spread, name="model"), spread)
    layout, is_in_jit = Layout.of(example), is_traced(results)
    typical = np.zeros(layout.size) if is_in_jit else layout.ravel(jax.device_get(example))

    if found["params"]:
        warn_of_fixed(functools.partial(_given_params, bound), found["params"], example)

    def trials() -> Iterator[tuple[str, Callable[[], Any]]]:
        for name in found["terms"]:
            message = _common.NO_GRADIENT.format(name=name, factor="numpyro.factor")
            term = functools.partial(_term, bound, name)
            yield message, functools.partial(_common.try_gradient, term, example)

    summing = functools.partial(_logdensity, depth=found["depth"])
    own = logdensity = Kept.of(Partial(summing, bound, {}), example, "model")
    with _common.naming_the_cause(trials):
        start = _common.find_start(own.traced, layout, _starts(bound, layout, typical))
    if idle := _idle.find(own.traced, start, found["imputed"]):
        logdensity = Kept.of(Partial(summing, bound, idle), example, "model")
        start = _common.find_start(logdensity.traced, layout, _starts(bound, layout, typical))
    showing = functools.partial(_constrain, hidden=_reading(bound, found["summed"], example))
    constrain = Kept.of(Partial(showing, bound), example, "model's constrain")
    draw = {k: x for k, x in jax.eval_shape(lambda: constrain(example)).items() if k in example}
    pointwise = Kept.of(Partial(_pointwise, bound), draw, "log likelihood")

    observed = {}
    if not is_in_jit:
        _check_at_home(functools.partial(at_home, found["depth"]), own.traced, start)
        observed = {name: np.array(computed.get(name, x)) for name, x in found["observed"].items()}
    parts = logdensity, pointwise, observed, _Replicate(bound), tuple(draw)
    inverse, summed = Aside(Partial(_unconstrain, bound)), tuple(found["summed"])
    facts = found["factors"], inverse, found["improper"], summed
    return ImportedModel(start, constrain, Contents(*parts, found["dims"], (), (), *facts))


def _at_home(
    model: Callable[..., Any], args: tuple, kwargs: dict, depth: int | None, position: PyTree
) -> Array:
    """The log density that NumPyro's own samplers use, computed without this module's wrappers."""
    from numpyro import handlers

    seeded = functools.partial(handlers.seed(model, jax.random.key(0)), *args, **kwargs)
    return -_enumeration.potential_energy(seeded, depth, jax.tree.map(jax.numpy.asarray, position))


def _check_at_home(at_home: Callable[[PyTree], Array], traced: Traced, start: PyTree) -> None:
    """Warn if the imported log density differs from NumPyro's own, `at_home`.

    Running NumPyro's outside `jit` takes seconds, so that is skipped if both trace to the same
    program with the same data.
    """
    with contextlib.suppress(Exception):
        theirs = trace(at_home, (start,), traced.name)
        if (theirs.code, digest(theirs)) == (traced.code, digest(traced)):
            return
    bound_eager_programs()
    if _common.disagreement(traced, start, at_home):
        with afresh():  # JAX may have run an old trace of a `jit` or a loop in the model
            if message := _common.disagreement(traced, start, at_home):
                checks.warn(message)
