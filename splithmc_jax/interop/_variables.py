"""Read facts about a PyMC model's variables from their graphs."""

from typing import Any

_FLAT = "FlatRV", "HalfFlatRV"
_WITHOUT_CONSTANT = "CARRV", "ICARRV"


def _ancestors(model: Any, variable: Any) -> set[Any]:
    """A variable, and all that it is computed from as far back as the model's other variables."""
    found, others = {variable}, set(model.basic_RVs) - {variable}
    waiting = [variable]
    while waiting:
        if (own := waiting.pop()).owner and own not in others:
            waiting += set(own.owner.inputs) - found
            found |= set(own.owner.inputs)
    return found


def _operations(model: Any, variable: Any) -> set[str]:
    """The names of the operations in a variable's own distribution, with those inside it."""
    own = _ancestors(model, variable) - (set(model.basic_RVs) - {variable})
    return {type(x.owner.op).__name__ for x in own if x.owner}


def refuse_minibatches(model: Any) -> None:
    for variable in [*model.basic_RVs, *model.potentials]:
        sources = variable, model.rvs_to_values.get(variable, variable)
        if any(name.startswith("Minibatch") for x in sources for name in _operations(model, x)):
            raise ValueError(
                f"The variable {variable.name!r} uses a Minibatch or total_size, but exact draws "
                "need all the data. Pass the whole arrays."
            )


def improper(model: Any) -> tuple[str, ...]:
    return tuple(x.name for x in model.basic_RVs if _operations(model, x).intersection(_FLAT))


def _kind(transform: Any) -> Any:
    return type(transform), getattr(getattr(transform, "args_fn", None), "__code__", None)


def uncounted(model: Any) -> list[Any]:
    """The variables whose log density in PyMC lacks its constant, or may have a wrong one.

    A transform other than the default, such as `ordered`, may leave out part of the support.
    """
    import pymc
    from pymc.distributions.transforms import _default_transform

    def is_uncounted(variable: Any) -> bool:
        names, transform = _operations(model, variable), model.rvs_to_transforms.get(variable)
        has_old_lkj = pymc.__version__.startswith("5.") and any("LKJ" in name for name in names)
        if has_old_lkj or names.intersection(_WITHOUT_CONSTANT):
            return True
        return transform and _kind(transform) != _kind(
            _default_transform(variable.owner.op, variable)
        )

    return [*filter(is_uncounted, model.basic_RVs)]


def with_parents(model: Any, variables: list[Any]) -> list[Any]:
    """These variables and those that their priors depend on, in the model's order."""
    found = set(variables)
    for variable in reversed(model.free_RVs):
        found |= _ancestors(model, variable) if variable in found else set()
    return [x for x in model.basic_RVs if x in found]


def angles(model: Any) -> tuple[str, ...]:
    """The names of the parts of a position in which the density repeats with every turn."""
    own = (
        x for x in model.free_RVs if getattr(model.rvs_to_transforms[x], "name", "") == "circular"
    )
    return tuple(model.rvs_to_values[x].name for x in own)
