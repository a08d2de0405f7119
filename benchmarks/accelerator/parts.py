"""Every part by name, with the most telling first."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax

from benchmarks import harness
from benchmarks.accelerator import fast, programs, questions, right
from benchmarks.accelerator.peers import PEERS
from benchmarks.accelerator.targets import PAPERS, Context, has_real_data


class Part(NamedTuple):
    measure: Callable[[Context], dict]
    limit: float  # seconds
    is_timed: bool = True  # so nothing else may run beside it


_REGRESSION = "statlog" if has_real_data() else "simulated"  # the second needs no critical rows
_METHODS = {
    "thinned_split": "tall",
    "gaussian_split": "function",
    "scale_split": "centred",
    "transport_split": "banana",
}
_RIGHT = {
    "repeat/regression": partial(right.repeat, name=_REGRESSION, flags=right.UNTUNED),
    "repeat/scatter": partial(right.repeat, name="hierarchy", is_promised=False),
    "repeat/deterministic": partial(right.repeat, name="hierarchy", flags=right.DETERMINISTIC),
    **{x: partial(right.sample, name=x, method="critical_split") for x in reversed(PAPERS)},
    **{method: partial(right.sample, name=x, method=method) for method, x in _METHODS.items()},
    "products": partial(right.sample, name="products"),
    **{x.__name__: x for x in (right.kernels, right.adapt, right.sample_many)},
}


def _ours(name: str, *counts: int) -> dict[str, Part]:
    return {
        f"fast/{name}/{n}/ours": Part(partial(fast.ours, name=name, num_chains=n), 45)
        for n in counts
    }


def _peers(name: str, *counts: int) -> dict[str, Part]:
    return {
        f"fast/{name}/{n}/{x}": Part(partial(fast.peer, name=name, num_chains=n, sampler=x), 30)
        for n in counts
        for x in PEERS
    }


def _question(name: str, measure: Callable[..., dict], /, **arguments: object) -> dict[str, Part]:
    return {f"questions/{name}": Part(partial(measure, **arguments), 60)}


def _cells(names: tuple[str, ...], count: int, *makers: Callable) -> dict[str, Part]:
    return {x: part for name in names for make in makers for x, part in make(name, count).items()}


_OTHERS = "tall", "hierarchy", "function", "simulated", "ctg", "chess"
_BLOCK_SIZES = 16_384, 65_536, 262_144

PARTS: dict[str, Part] = {
    **{f"right/{name}": Part(measure, 120, is_timed=False) for name, measure in _RIGHT.items()},
    **_ours("statlog", 16, 256, 4096),
    **_peers("statlog", 16, 256, 4096),
    **_question("loops/regression", questions.loops, name=_REGRESSION),
    **_cells(_OTHERS, 256, _ours, _peers),
    "fast/sets/ours": Part(fast.our_sets, 60),
    "fast/sets/nuts": Part(fast.peer_sets, 45),
    **_cells(_OTHERS, 4096, _ours),
    **_question("value_pass", questions.value_pass, name="simulated"),
    **_question("block", questions.value_pass, name="tall", block_sizes=_BLOCK_SIZES),
    **_question("autotuned", questions.autotuned, name=_REGRESSION),
    **_question("loops/hierarchy", questions.loops, name="hierarchy"),
    **_question("batch", questions.batch),
    **_cells(_OTHERS, 16, _ours),
    **_question("loops/tall", questions.loops, name="tall"),
    **_cells((*_OTHERS[1:], "tall"), 4096, _peers),
    **_cells(_OTHERS, 16, _peers),
}

# Enough to run each line. On a CPU the other repeats are the same as the first.
QUICK = (
    "right/repeat/regression",
    *(f"right/{name}" for name in _RIGHT if not name.startswith("repeat/")),
    "fast/function/16",
    "fast/sets",
    "questions/loops/regression",
    "questions/block",
    "questions/autotuned",
    "questions/batch",
)


def device() -> dict:
    return {"platform": jax.default_backend(), **harness.environment()}


def run(name: str, context: Context) -> dict:
    if name.startswith("right/repeat"):  # its own processes need the device
        return PARTS[name].measure(context)
    with programs.on_any_device():
        return PARTS[name].measure(context)


def named(prefixes: tuple[str, ...] | list[str]) -> list[str]:
    """The parts with one of these names, or in a group of that name."""
    return [x for x in PARTS if any(f"{x}/".startswith(f"{y.rstrip('/')}/") for y in prefixes)]
