"""Steps that all imports share: refuse unsuitable models, find a start, and check the density."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from .._support.arrays import Array, Layout, PyTree, is_traced
from .._support.compiled import compiled
from .._support.derivatives import gradients, value_and_grad
from .._support.functions import Flat
from ..targets._freezing import snapshot
from ..targets._tracing import Traced

_BATCH = 16  # as many as `sample` has chains, so that the two share a program
_RADII = (2, 2, 2, 2, 2, 2, 0.1, 8, 30)  # NumPyro tries 100 points within 2 of zero
_CHECK_DISTANCES = (0.0, 0.1, 0.5)
_TOLERANCE = 0.05  # in the log density, as for rounding in the accept step

NO_GRADIENT = (
    "JAX cannot compute the log density of {name!r}, or its gradient. Give it another "
    "distribution, or write its log density with plain arithmetic in a {factor}."
)


def refuse_unsuitable(latent: Iterable[str], discrete: list[str], advice: str = "") -> None:
    if discrete:
        raise ValueError(
            f"The model has discrete latent variables: {', '.join(map(repr, discrete))}. HMC moves "
            f"only continuous ones. Sum them out of the model, for instance with a mixture.{advice}"
        )
    if not latent:
        raise ValueError("The model has no latent variables to sample.")


@contextlib.contextmanager
def naming_the_cause(
    trials: Callable[[], Iterator[tuple[str, Callable[[], Any]]]],
) -> Iterator[None]:
    """A context that, after an error, tries the model's parts one by one to name the faulty one.

    `trials` yields pairs of a message and a function. The first function that fails raises a
    ValueError with its message. If none fails, the original error is raised.
    """
    try:
        yield
    except (IndexError, NotImplementedError, TypeError, ValueError):
        for message, trial in trials():
            try:
                trial()
            except Exception as error:
                raise ValueError(f"{message} The cause: {error}") from error
        raise


@compiled.at_level(0)
def _run(function: Callable[[PyTree], PyTree], argument: PyTree) -> PyTree:
    return function(argument)


def run_once(function: Callable[[PyTree], PyTree], argument: PyTree) -> PyTree:
    """Run a part of a model as one program, which is quicker than running it step by step."""
    return _run(snapshot(function, argument, name="model"), argument)


def try_gradient(term: Callable[[PyTree], Array], position: PyTree) -> None:
    """Trace one term's gradient, to raise if JAX cannot. The snapshot drops the other terms."""
    traced = snapshot(lambda x: term(x).sum() * 1.0, position)
    jax.eval_shape(lambda x: value_and_grad(traced, x), position)


def scattered(centre: np.ndarray) -> Iterator[np.ndarray]:
    """Batches of random points around a flat position: within 2 of it, then nearer and further."""
    rng = np.random.default_rng(0)
    return (centre + rng.uniform(-r, r, (_BATCH, len(centre))) for r in _RADII)


def find_start(density: Traced, layout: Layout, batches: Iterable[Array]) -> PyTree:
    """The highest point with a finite density and gradient, in the first batch that has one."""
    flat = Flat(density.prepared(), layout)
    for batch in batches:
        with np.errstate(over="ignore"):
            batch = np.resize(batch, (_BATCH, layout.size)).astype(layout.dtype)
        if is_traced(flat) or is_traced((found := gradients(flat, batch))[0]):
            return layout.unravel(batch[0])  # nothing can be tried inside `jit`
        values, slopes = found
        is_valid = np.isfinite(np.c_[values, slopes, batch]).all(1)
        if is_valid.any():
            return layout.unravel(batch[np.where(is_valid, values, -np.inf).argmax()])
    raise ValueError(
        "The model's log density or its gradient is not finite at any of the starts that were "
        "tried. Check that the data hold no NaN and lie within the support of their distribution, "
        "and that the priors allow valid parameters."
    )


def climbed(density: Traced, start: PyTree) -> PyTree:
    """A higher point than `start`, by a few steps of L-BFGS with the program that found it."""
    from scipy.optimize import minimize

    layout = Layout.of(start)
    flat = Flat(density.prepared(), layout)

    def loss(vector: np.ndarray) -> tuple[float, np.ndarray]:
        values, slopes = gradients(flat, np.tile(vector.astype(layout.dtype), (_BATCH, 1)))
        return -np.nan_to_num(float(values[0]), nan=-np.inf), -np.asarray(slopes[0], float)

    found = minimize(
        loss, layout.ravel(start), jac=True, method="L-BFGS-B", options={"maxiter": 50}
    )
    return layout.unravel(found.x)


def disagreement(density: Traced, start: PyTree, at_home: Callable[[PyTree], Any]) -> str | None:
    """A warning if the imported log density differs from its library's near `start`, or None.

    `at_home` is the library's own log density. Points at which it raises are skipped.
    """
    layout = Layout.of(start)
    offsets = np.random.default_rng(1).uniform(-1, 1, (len(_CHECK_DISTANCES), layout.size))
    points = layout.ravel(start) + offsets * np.array(_CHECK_DISTANCES)[:, None]
    points = np.resize(points, (_BATCH, layout.size)).astype(layout.dtype)
    values = gradients(Flat(density.prepared(), layout), points)[0][: len(offsets)]
    for point, ours in zip(points, np.asarray(values).tolist(), strict=False):
        try:
            theirs = float(at_home(layout.unravel(point)))
        except (ValueError, NotImplementedError):
            continue
        rounding = 300 * float(np.finfo(layout.dtype).eps) * abs(ours)
        tolerance = _TOLERANCE + np.nan_to_num(rounding, posinf=0)
        if np.isfinite([ours, theirs]).any() and not abs(ours - theirs) <= tolerance:
            return (
                f"The imported model's log density is {ours:.7g} where its own library gives "
                f"{theirs:.7g}, so the draws may be of another posterior. Use float64 (set "
                "JAX_ENABLE_X64=1), and keep random numbers and changing state out of the model."
            )
    return None


def plain_labels(labels: Any) -> tuple[Any, ...]:
    """Labels with NumPy scalars made Python's. Dates are left, as they could turn into integers."""
    return tuple(
        x.item() if isinstance(x, np.generic) and x.dtype.kind not in "mM" else x for x in labels
    )
