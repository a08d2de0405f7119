"""PyMC models as targets, through PyTensor's JAX backend."""

import functools
import importlib
import itertools
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._support import checks
from .._support.arrays import Array, Layout, PyTree, default_float
from .._support.extras import require
from . import _common, _variables
from ._angles import with_angles
from ._imported import Contents, ImportedModel, for_each_draw
from ._kept import Aside, Kept

Values = dict[str, Array]
BAMBI_ROWS = "__obs__"  # Bambi's name for the axis of rows
_NO_OUTPUT = (
    "JAX cannot compute the Deterministic {!r} from a draw, as when it draws random numbers of its "
    "own. Leave it out of the model, and compute it from the draws afterwards."
)


class Report(NamedTuple):
    """How a model's variables become the draws that the user sees."""

    variables: list[Any]
    dims: dict[str, tuple[Any, ...]]
    forward: Callable[[Values], Values] = dict
    backward: Callable[[Values], Values] = dict  # from a draw to at least the free variables


def _backend() -> Any:
    """Import PyMC's JAX backend, and undo its request in XLA_FLAGS for 100 CPU devices.

    It also turns on float64, which is undone on a TPU, since that has none.
    """
    flags, was_on = os.environ.get("XLA_FLAGS"), jax.config.jax_enable_x64
    try:
        return importlib.import_module("pymc.sampling.jax")
    finally:
        os.environ.pop("XLA_FLAGS", None)
        os.environ.update({} if flags is None else {"XLA_FLAGS": flags})
        if jax.default_backend() == "tpu":
            jax.config.update("jax_enable_x64", was_on)


def to_jax(inputs: list[Any], outputs: dict[str, Any]) -> Callable[[Values], Values]:
    """A JAX function from a dict of the inputs, by name, to a dict of the outputs."""
    function = (
        _backend().get_jaxified_graph(inputs, [*outputs.values()]) if outputs else lambda *_: ()
    )

    def apply(values: Values) -> Values:
        arguments = [values[variable.name] for variable in inputs]
        # PyTensor's graphs ask for float64 even where JAX has none.
        with checks.muted_warnings("Explicitly requested dtype"):
            try:
                results = function(*arguments)
            except IndexError:  # a scan's graph works out the bounds of a slice, which JAX traces
                with jax.ensure_compile_time_eval():
                    results = function(*arguments)
        return dict(zip(outputs, map(jax.numpy.asarray, results), strict=True))

    return apply


def _with_checks(model: Any, terms: list[Any]) -> list[Any]:
    """The terms, rewritten so that a failed parameter check gives −∞, as it does in PyMC.

    PyMC's JAX backend would otherwise drop the checks.
    """
    from pymc.logprob.utils import local_check_parameter_to_ninf_switch
    from pytensor.graph import FunctionGraph
    from pytensor.graph.rewriting.basic import in2out

    if not (model.check_bounds and terms):
        return terms
    graph = FunctionGraph(outputs=terms, clone=True, copy_inputs=False, copy_orphans=False)
    in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
    return graph.outputs


def _pointwise(model: Any) -> Callable[[Values], Values]:
    """Each observed variable's log likelihood, from the free variables on their own scale."""
    from pymc.logprob.basic import transformed_conditional_logp

    inputs = {variable: variable.type(name=variable.name) for variable in model.free_RVs}
    values, observed = model.rvs_to_values | inputs, model.observed_RVs
    options = {"rvs_to_values": values, "rvs_to_transforms": dict.fromkeys(values)}
    terms = transformed_conditional_logp(observed, **options) if observed else []
    names = [variable.name for variable in observed]
    return to_jax([*inputs.values()], dict(zip(names, _with_checks(model, terms), strict=True)))


def _outcome_graph(model: Any) -> tuple[list[Any], dict[str, Any]]:
    """The observed variables as a function of the free ones, with the data as they are now."""
    from pytensor.graph.replace import clone_replace

    inputs = {variable: variable.type(name=variable.name) for variable in model.free_RVs}
    data = {
        variable: variable.type.make_constant(variable.get_value())
        for variable in [*model.named_vars.values(), *model.dim_lengths.values()]
        if hasattr(variable, "get_value")
    }
    outputs = clone_replace(model.observed_RVs, inputs | data) if model.observed_RVs else []
    names = [variable.name for variable in model.observed_RVs]
    return [*inputs.values()], dict(zip(names, outputs, strict=True))


def _replicate(
    inputs: list[Any], outputs: dict[str, Any], backward: Any, _: Any, key: Array, draws: Values
) -> dict[str, np.ndarray]:
    """Simulate new outcomes with PyMC's own generators, since JAX lacks many of them."""
    from pymc.pytensorf import compile as compile_graph
    from pytensor.compile.mode import Mode

    free = for_each_draw(backward, draws, "The model's variables")
    function = compile_graph(
        inputs,
        [*outputs.values()],
        random_seed=int(jax.random.bits(key, dtype=np.uint32)),
        mode=Mode(linker="py", optimizer="fast_compile"),
        on_unused_input="ignore",
    )
    columns = [free[variable.name].astype(variable.dtype) for variable in inputs]
    rows = (function(*values) for values in zip(*columns, strict=True))
    first = next(rows)
    size = len(columns[0]) * sum(x.nbytes for x in first)
    checks.fits_in_memory("The predictive draws", 2 * size, "Use fewer draws.")
    return dict(zip(outputs, map(np.stack, zip(first, *rows, strict=True)), strict=True))


def _unconstrain(model: Any, backward: Callable[[Values], Values], draw: Values) -> Values:
    from pytensor.graph.replace import clone_replace

    inputs = {variable: variable.type(name=variable.name) for variable in model.free_RVs}
    outputs = {}
    for variable, given in inputs.items():
        transform = model.rvs_to_transforms.get(variable)
        value = transform.forward(given, *variable.owner.inputs) if transform else given
        outputs[model.rvs_to_values[variable].name] = clone_replace(value, inputs)
    return to_jax([*inputs.values()], outputs)(backward(draw))


def _at_home(model: Any) -> Callable[[PyTree], Any]:
    """PyMC's own log density, in its own precision. It is interpreted, to skip the compiler."""
    from pytensor.compile.mode import Mode

    function = model.compile_logp(mode=Mode(linker="py", optimizer="stabilize"))
    dtypes = {value.name: value.dtype for value in model.value_vars}

    def logdensity(position: PyTree) -> Any:
        with np.errstate(all="ignore"):
            return function({name: np.asarray(x, dtypes[name]) for name, x in position.items()})

    return logdensity


def _trials(model: Any, report: Report, start: Values) -> Iterator[tuple[str, Callable[[], Any]]]:
    def term(variable: Any) -> None:
        function = to_jax(model.value_vars, {"": model.logp([variable])})
        _common.try_gradient(lambda x: function(x)[""], start)

    def output(variable: Any) -> None:
        (value,) = model.replace_rvs_by_values([variable])
        jax.eval_shape(to_jax(model.value_vars, {"": value}), start)

    for variable in (x for x in report.variables if x not in model.free_RVs):
        yield _NO_OUTPUT.format(variable.name), functools.partial(output, variable)
    for variable in [*model.basic_RVs, *model.potentials]:
        message = _common.NO_GRADIENT.format(name=variable.name, factor="pm.Potential")
        yield message, functools.partial(term, variable)


def _prior_of(model: Any, variables: list[Any], position: Values) -> Aside | None:
    """The log prior of these variables and their parents, and the parts of a position it reads.

    None if there are none, or if one is observed.
    """
    variables = _variables.with_parents(model, variables)
    if not variables or any(x in model.observed_RVs for x in variables):
        return None
    values = [model.rvs_to_values[x] for x in variables]
    logp = to_jax(values, {"logp": _with_checks(model, [model.logp(variables)])[0]})
    example = {value.name: position[value.name] for value in values}
    return Aside((Kept.of(lambda x: logp(x)["logp"], example, "prior"), tuple(example)))


def import_model(model: Any, report: Report) -> ImportedModel:
    discrete = [model.values_to_rvs[value].name for value in model.discrete_value_vars]
    _common.refuse_unsuitable(model.free_RVs, discrete)
    _variables.refuse_minibatches(model)
    _backend()  # which may turn on float64
    own: Values = {
        name: np.asarray(x, default_float()) for name, x in model.initial_point(0).items()
    }
    with _common.naming_the_cause(functools.partial(_trials, model, report, own)):
        return _import(model, report, own)


def _import(model: Any, report: Report, own: Values) -> ImportedModel:
    from pymc.backends.arviz import find_observations

    values = model.replace_rvs_by_values(report.variables)
    names = [variable.name for variable in report.variables]
    variables = to_jax(model.value_vars, dict(zip(names, values, strict=True)))
    logp = to_jax(model.value_vars, {"logp": _with_checks(model, [model.logp()])[0]})
    terms = _pointwise(model)

    layout = Layout.of(own)
    logdensity = Kept.of(lambda x: logp(x)["logp"], own, "model")
    constrain = Kept.of(lambda x: report.forward(variables(x)), own, "model's constrain")
    draw = jax.eval_shape(lambda: constrain(own))
    if report.backward is dict:
        draw = {variable.name: draw[variable.name] for variable in model.free_RVs}
    pointwise = Kept.of(lambda x: terms(report.backward(x)), draw, "log likelihood")

    first = layout.ravel(own)
    others = _common.scattered(np.nan_to_num(first, posinf=0, neginf=0))
    start = _common.find_start(logdensity.traced, layout, itertools.chain([first], others))
    if message := _common.disagreement(logdensity.traced, start, _at_home(model)):
        checks.warn(message)
    dims = tuple(
        (name, tuple(axis or f"{name}_dim_{i}" for i, axis in enumerate(axes)))
        for name, axes in report.dims.items()
    )
    coords = tuple((a, _common.plain_labels(x)) for a, x in model.coords.items() if x is not None)
    aliases = tuple((value.name, model.values_to_rvs[value].name) for value in model.value_vars)
    observed = {name: np.array(x) for name, x in find_observations(model).items()}
    replicate = functools.partial(_replicate, *_outcome_graph(model), report.backward)
    factors = tuple(f"the Potential {potential.name!r}" for potential in model.potentials)
    uncounted = _variables.uncounted(model)
    contents = Contents(
        logdensity=logdensity,
        pointwise=pointwise,
        observed=observed,
        replicate=replicate,
        needs=tuple(draw),
        dims=dims,
        coords=coords,
        aliases=aliases,
        factors=factors,
        inverse=Aside(functools.partial(_unconstrain, model, report.backward)),
        improper=_variables.improper(model),
        uncounted=tuple(variable.name for variable in uncounted),
        uncounted_prior=_prior_of(model, uncounted, own),
    )
    return with_angles(ImportedModel(start, constrain, contents), _variables.angles(model))


def from_pymc(model: Any = None) -> ImportedModel:
    """Import a PyMC model as a target for `sample`, with constrained draws under its own names.

    Inside `with pm.Model():` the argument can be left out. The target holds the model's data as it
    is now. PyTensor turns on JAX's float64 mode when its JAX backend is first imported,
    except on a TPU.
    """
    pm = require("pymc", "pymc", "from_pymc")
    if type(model).__module__.partition(".")[0] == "bambi":
        raise TypeError("This is a Bambi model, not a pymc.Model. Use interop.from_bambi.")
    if not (model is None or isinstance(model, pm.Model)):
        raise TypeError(f"model must be a pymc.Model, not a {type(model).__name__}.")
    model = pm.modelcontext(model)
    if BAMBI_ROWS in model.coords:
        checks.warn(
            "Bambi built this model, so its Intercept is for centred columns, and is not the one "
            "that Bambi reports. Pass the bambi.Model to interop.from_bambi instead."
        )
    variables = [*model.free_RVs, *model.deterministics]
    return import_model(model, Report(variables, dict(model.named_vars_to_dims)))
