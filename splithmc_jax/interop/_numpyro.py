"""NumPyro models as targets."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from .._support import checks
from .._support.arrays import Array, Layout, PyTree, default_float, is_traced
from .._support.compiled import bound_eager_programs
from .._support.extras import require
from ..targets._fingerprint import digest
from ..targets._tracing import Traced, afresh, trace
from . import _common
from ._angles import with_angles
from ._imported import Contents, ImportedModel, for_each_draw
from ._kept import CHANGED, Aside, Kept
from .sites import _idle, _planning, _runs, _typical
from .sites._facts import (
    angle_names,
    dims_of,
    factor_names,
    is_enumerated,
    is_latent,
    is_proper,
    observed_sites,
    unconstrained,
    warn_of_fixed,
)
from .sites._sums import Model

_NUM_PRIOR_DRAWS = 16
_SPREAD = 0.3  # in prior sds: enough to break a symmetry
_NO_MAP = (
    "The site {0!r} lies on {1}, which NumPyro cannot map to the real line. Reparameterise it with "
    "numpyro.handlers.reparam, as by config={{{0!r}: ProjectedNormalReparam()}} for a direction."
)
_MARK = ' Or mark each with infer={"enumerate": "parallel"}.'


def _call(model: Callable[..., Any], args: tuple, kwargs: dict) -> Any:
    return model(*args, **kwargs)


# Imports that release 0.4.0 pickled name these four.
_constrain, _pointwise, _unconstrain = _runs.constrain, _runs.pointwise, _runs.unconstrain


def _logdensity(model: Model, idle: Any, position: PyTree, depth: int | None = None) -> Array:
    if depth is not None:
        raise ValueError("An earlier release summed this model's sites. Import it again.")
    return _runs.logdensity(model, idle, position)


class _Replicate(Aside):
    """Simulates new outcomes with the live model, after checking that it matches the import."""

    def __call__(self, as_imported: Any, key: Array, draws: Any) -> dict[str, np.ndarray]:
        model, first = self.value, {name: x[:1] for name, x in draws.items()}
        old, new = (
            for_each_draw(pointwise, first, "The log likelihood")
            for pointwise in (as_imported, Partial(_runs.pointwise, model))
        )
        if old.keys() != new.keys() or not all(
            x.shape == new[name].shape and np.allclose(x, new[name], 1e-4, 1e-4, equal_nan=True)
            for name, x in old.items()
        ):
            raise ValueError(CHANGED)
        return for_each_draw(
            Partial(_runs.outcomes_anew, model), draws, "The predictive draws", key
        )


def _survey(model: Model, found: dict[str, Any], spread: Array) -> tuple[PyTree, ...]:
    """Run the model once, and record in `found` what its sites show, such as shapes and plates.

    Returns what must be computed: a typical position, the observed values that the model makes
    itself, the bounds of discrete sites, and whether each prior is proper. `spread` is traced, so
    that NumPyro cannot reject any value as invalid.
    """
    from numpyro.distributions import Delta
    from numpyro.handlers import block

    rng, histories = np.random.default_rng(0), [1]

    def typical(site: dict[str, Any]) -> Array | None:
        if not is_latent(site) or site["fn"].support.is_discrete:
            return None
        try:
            return _typical.value(site["fn"], site["kwargs"].get("sample_shape", ()), spread, rng)
        except NotImplementedError as error:
            raise ValueError(_NO_MAP.format(site["name"], site["fn"].support)) from error

    def note_history(message: dict[str, Any]) -> bool:
        histories.append(message.get("kwargs", {}).get("history", 1))
        return False

    sites = _runs.sites_of(block(_runs.seeded(model), note_history), substitute_fn=typical)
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
    found["summed"] = jax.eval_shape(lambda: summed)
    found["discrete"], bounds = _planning.survey(sites, max(histories))
    found["imputed"], found["angles"] = _idle.imputed_sites(sites), angle_names(sites)
    found["dims"] = tuple((n, axes) for n, site in sites.items() if (axes := dims_of(n, site)))
    found["observed"] = {name: site["value"] for name, site in observed_sites(sites).items()}
    computed = {name: x for name, x in found["observed"].items() if is_traced(x)}
    priors = latent.keys() - found["imputed"] - set(found["angles"])
    return unconstrained(sites), computed, bounds, {x: is_proper(latent[x]) for x in priors}


def _from_prior(model: Model, layout: Layout, seed: int) -> Array:
    """A flat position drawn from the prior, or NaNs if NumPyro fails while drawing it."""
    from numpyro.infer import init_to_sample

    bound_eager_programs()
    with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JAXTypeError):
        position = unconstrained(
            _runs.sites_of(_runs.seeded(model, seed), substitute_fn=init_to_sample)
        )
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
    The draws then hold neither them nor the deterministics that read them, but
    `to_arviz(posterior_predictive=True)` draws both.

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
    # Some trial starts will be out of the support.
    with _runs.one_at_a_time, checks.muted_warnings("Out-of-support"):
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
    example, computed, bounds, are_proper = results = _common.run_once(survey, spread)
    layout, is_in_jit = Layout.of(example), is_traced(results)
    typical = np.zeros(layout.size) if is_in_jit else layout.ravel(jax.device_get(example))

    if found["params"]:
        warn_of_fixed(functools.partial(_runs.given_params, bound), found["params"], example)

    def trials() -> Iterator[tuple[str, Callable[[], Any]]]:
        for name in found["terms"]:
            message = _common.NO_GRADIENT.format(name=name, factor="numpyro.factor")
            term = functools.partial(_runs.term, bound, name)
            yield message, functools.partial(_common.try_gradient, term, example)

    summation: Any = None
    constant = 0.0
    if found["discrete"]:
        summation, constant = _planning.plan(
            lambda: _runs.seeded(bound)(), found["discrete"], bounds, example
        )
    summing = functools.partial(_runs.logdensity, summation=summation)
    own = logdensity = Kept.of(Partial(summing, bound, {}), example, "model")
    with _common.naming_the_cause(trials):
        start = _common.find_start(own.traced, layout, _starts(bound, layout, typical))
    if idle := _idle.find(own.traced, start, found["imputed"]):
        logdensity = Kept.of(Partial(summing, bound, idle), example, "model")
        start = _common.find_start(logdensity.traced, layout, _starts(bound, layout, typical))
    hidden = _runs.readers(bound, found["summed"], example)
    showing = functools.partial(_runs.constrain, hidden=hidden)
    constrain = Kept.of(Partial(showing, bound), example, "model's constrain")
    draw = {k: x for k, x in jax.eval_shape(lambda: constrain(example)).items() if k in example}

    if not is_in_jit and summation is None:
        _check_at_home(at_home, own.traced, start)
    observed = {} if is_in_jit else found["observed"] | computed
    drawing = functools.partial(_runs.given_data, bound, summation, hidden)
    contents = Contents(
        logdensity=logdensity,
        pointwise=Kept.of(
            Partial(_runs.pointwise, bound), draw | found["summed"], "log likelihood"
        ),
        observed={name: np.array(x) for name, x in observed.items()},
        replicate=_Replicate(bound),
        needs=tuple(draw),
        dims=found["dims"],
        coords=(),
        factors=found["factors"],
        inverse=Aside(Partial(_runs.unconstrain, bound)),
        improper=() if is_in_jit else tuple(name for name, x in are_proper.items() if not x),
        summed_out=tuple(found["summed"]),
        given_data=Aside(drawing) if summation else None,
        log_constant=constant,
    )
    return with_angles(ImportedModel(start, constrain, contents), found["angles"])


def _at_home(model: Callable[..., Any], args: tuple, kwargs: dict, position: PyTree) -> Array:
    """The log density that NumPyro's own samplers use, computed without this module's wrappers."""
    from numpyro import handlers
    from numpyro.infer.util import potential_energy

    seeded = functools.partial(handlers.seed(model, jax.random.key(0)), *args, **kwargs)
    return -potential_energy(seeded, (), {}, jax.tree.map(jax.numpy.asarray, position))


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
