"""Trace a function into a snapshot: its operations as a cache key, and its constants as data."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, DropVar, Jaxpr, Var, jaxpr_as_fun

from .._support.arrays import STATIC, Array, PyTree, pytree
from .._support.compiled import compiled, precise_products
from .._support.jaxprs import is_literal
from .._support.varying import axes_of, vary
from . import _internals
from ._fingerprint import Fingerprint

_epoch, _epochs = jax.make_user_context(0), itertools.count(1)


def afresh() -> AbstractContextManager[None]:
    """A context in which JAX reuses no earlier trace, not even of a `jit` or of a loop's body."""
    return _epoch(next(_epochs))


class Program:
    """A jaxpr whose inputs are constants and then arguments. Equal programs share executables."""

    def __init__(
        self, jaxpr: Any, arguments: Any, outputs: Any, fingerprint: Fingerprint, stage: int = 0
    ) -> None:
        self.jaxpr, self.arguments, self.outputs = jaxpr, arguments, outputs
        self.num_constants = len(jaxpr.invars) - arguments.num_leaves
        self.axes = axes_of([variable.aval for variable in jaxpr.invars[self.num_constants :]])
        self.fingerprint = fingerprint
        self.identity = fingerprint, arguments, outputs, stage, self.axes

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self.identity == other.identity)

    def run(self, *inputs: Array) -> list[Array]:
        return jaxpr_as_fun(ClosedJaxpr(self.jaxpr, []))(*inputs)

    @functools.cached_property
    def stages(self) -> tuple["Program", "Program"] | None:
        """The program in two parts: the work on constants alone, and the rest.

        None if there is no work on constants alone.
        """
        jaxpr, cut = self.jaxpr, self.num_constants
        known, early, late = set(jaxpr.invars[:cut]), [], []
        for equation in jaxpr.eqns:
            is_known = all(v in known for v in _variables(equation.invars)) and not equation.effects
            # A broadcast is free inside a fused loop, and would be read from memory outside it.
            if is_known and _size(equation.outvars) <= _size(equation.invars):
                early.append(equation)
                known.update(equation.outvars)
            else:
                late.append(equation)
        if not early:
            return None
        used = _variables([*(v for equation in late for v in equation.invars), *jaxpr.outvars])
        passed = [variable for variable in dict.fromkeys(used) if variable in known]
        first = jaxpr_like(jaxpr, jaxpr.invars[:cut], passed, early)
        second = jaxpr_like(jaxpr, [*passed, *jaxpr.invars[cut:]], jaxpr.outvars, late)
        return (
            Program(first, self.arguments, None, self.fingerprint, stage=1),
            Program(second, self.arguments, self.outputs, self.fingerprint, stage=2),
        )


@pytree
class Traced:
    """A snapshot of a function, for arguments of fixed shapes. Later changes do not affect it."""

    constants: tuple[Array, ...]
    program: Program = dataclasses.field(metadata=STATIC)
    name: str = dataclasses.field(metadata=STATIC)

    @property
    def code(self) -> str:
        """A hash of the operations, without the constants."""
        return self.program.fingerprint.text

    def __call__(self, *args: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(args)
        inputs = self.program.jaxpr.invars[len(self.constants) :]
        shapes = [variable.aval.shape for variable in inputs]
        if structure != self.program.arguments or [*map(np.shape, leaves)] != shapes:
            raise ValueError(
                f"The {self.name} takes shape {self.program.arguments.unflatten(shapes)[0]}, "
                f"not {jax.tree.map(np.shape, args[0])}."
            )
        leaves = [jnp.asarray(x, v.aval.dtype) for x, v in zip(leaves, inputs, strict=True)]
        leaves = vary(leaves, self.program.axes)
        return self.program.outputs.unflatten(self.program.run(*self.constants, *leaves))

    def given(self, first: PyTree) -> "Traced":
        """The function with its first argument fixed. That argument's arrays become constants."""
        old = self.program
        rest = jax.tree_util.treedef_tuple(old.arguments.children()[1:])
        program = Program(old.jaxpr, rest, old.outputs, old.fingerprint)
        return Traced((*self.constants, *jax.tree.leaves(first)), program, self.name)

    def prepared(self) -> "Traced":
        """The same function, with its work on the data alone, such as log y!, done once."""
        if (stages := self.program.stages) is None:
            return self
        constants = _on_constants(self.constants, program=stages[0])
        return Traced(tuple(constants), stages[1], self.name)


@compiled.at_level(0)
def _on_constants(constants: tuple[Array, ...], *, program: Program) -> list[Array]:
    return program.run(*constants)


def trace(function: Callable[..., PyTree], args: tuple[PyTree, ...], name: str) -> Traced:
    """Trace `function` afresh, for arguments with the shapes and dtypes of `args`.

    Two of JAX's caches could give stale results. One holds the traces of inner functions. A jaxpr
    does not show whether a function of the user's ran inside those, so that cache is always
    bypassed. The other holds NumPy arrays rounded to 32 bits. If the first trace holds any such
    copies, they are dropped from the cache and the function is traced again.
    """
    token = _internals.token()
    forget_rounding = (lambda _: False) if token else _internals.forget_rounding
    for _ in range(2):
        with afresh(), precise_products():
            closed, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*args)
        jaxpr, constants = _lift_constants(closed)
        fingerprint, outputs = Fingerprint(jaxpr), jax.tree.structure(shapes)
        if not forget_rounding([*closed.consts, *constants, *fingerprint.arrays]):
            break
    program = Program(jaxpr, jax.tree.structure(args), outputs, fingerprint)
    if fingerprint.has_custom_derivatives:
        gradient = _gradient(program)
        if forget_rounding(Fingerprint(gradient).arrays):
            gradient = _gradient(program)
        fingerprint.add(gradient)
        forget_rounding(fingerprint.arrays)
    if token:
        fingerprint.objects.append(token)
        fingerprint.arrays.clear()  # JAX reuses a rounded copy for as long as it lives
    return Traced(_copies(constants), program, name)


def _copies(constants: list[Any]) -> tuple[Array, ...]:
    """The constants, with host arrays copied to the device.

    On a CPU, JAX may share a NumPy array's memory, and would see later changes to the original.
    """
    arrays = {i: x for i, x in enumerate(constants) if hasattr(x, "__array__")}
    on_host = {i: np.array(x) for i, x in arrays.items() if not isinstance(x, jax.Array)}
    with jax.ensure_compile_time_eval():
        placed = jax.device_put(on_host)
    return tuple(placed.get(i, x) for i, x in enumerate(constants))


def _gradient(program: Program) -> Any:
    """The jaxpr of the gradient in the arguments, which shows what custom derivatives do."""
    cut = program.num_constants

    def pull_back(*inputs: Array) -> Any:
        outputs, back = jax.vjp(functools.partial(program.run, *inputs[:cut]), *inputs[cut:])
        return back(outputs)

    try:
        with afresh(), precise_products():
            return jax.make_jaxpr(pull_back)(*(variable.aval for variable in program.jaxpr.invars))
    except Exception:  # JAX has many ways to say that there is no gradient
        return object()  # equal to nothing else


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not is_literal(atom)]


def _size(atoms: Any) -> int:
    return sum(math.prod(getattr(atom.aval, "shape", ())) for atom in atoms)


def jaxpr_like(like: Any, inputs: Any, outputs: Any, equations: list[Any]) -> Any:
    effects = frozenset().union(*(equation.effects for equation in equations))
    source = like.debug_info._replace(arg_names=None, result_paths=None)
    return Jaxpr([], list(inputs), list(outputs), equations, effects, source)


def _needed(jaxpr: Any) -> list[Any]:
    """The equations that the outputs depend on."""
    live, kept = set(_variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or live.intersection(equation.outvars):
            live.update(_variables(equation.invars))
            kept.append(equation)
    return kept[::-1]


def _is_data(literal: Any, primitive: str, place: int) -> bool:
    """Whether a literal should become an input of the program, as real numbers do.

    Exponents, and whole numbers that are not cast, stay in the program for the compiler to use.
    """
    is_real = jnp.issubdtype(literal.aval.dtype, jnp.floating)
    return primitive == "convert_element_type" or (is_real and (primitive, place) != ("pow", 1))


def _lift_constants(closed: Any) -> tuple[Any, list[Any]]:
    """A jaxpr that takes the arrays and numbers built into `closed` as inputs, and their values."""
    constants: dict[Any, Any] = {}
    equations: list[Any] = []

    def lift(aval: Any, value: Any) -> Any:
        constants[variable := Var(aval)] = value
        return variable

    def visit(closed: Any, inputs: list[Any]) -> list[Any]:
        jaxpr = closed.jaxpr
        values = dict(zip(jaxpr.constvars, closed.consts, strict=True))
        renamed = dict(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any, primitive: str = "", place: int = 0) -> Any:
            if not is_literal(atom) and atom not in renamed:
                renamed[atom] = lift(atom.aval, values[atom])
            atom = atom if is_literal(atom) else renamed[atom]
            if is_literal(atom) and _is_data(atom, primitive, place):
                return lift(atom.aval, np.asarray(atom.val, atom.aval.dtype))
            return atom

        for equation in _needed(jaxpr):
            primitive = equation.primitive.name
            operands = [read(x, primitive, place) for place, x in enumerate(equation.invars)]
            if primitive == "jit" and equation.params["jaxpr"].consts:  # it closes over data
                results = visit(equation.params["jaxpr"], operands)
            else:
                results = [v if isinstance(v, DropVar) else Var(v.aval) for v in equation.outvars]
                equations.append(equation.replace(invars=operands, outvars=results))
            renamed.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    arguments = list(closed.jaxpr.invars)
    outputs = visit(closed, arguments)
    return jaxpr_like(closed.jaxpr, [*constants, *arguments], outputs, equations), [
        *constants.values()
    ]
